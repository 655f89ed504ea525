"""Folders for CTranslate2, run by the real library."""

import json
import shutil
import subprocess
import sys
from functools import cache

import pytest
from hypothesis import given
from samples import ALL_SENTENCES, LEARNED, ROOT, texts_with_specials, write_json_lines

from myt5_hf import MyT5Error, MyT5Tokenizer, generate, load_model
from myt5_hf.model.checkpoint import Checkpoint
from myt5_hf.model.loading import plain_tokenizer
from myt5_hf.tokenizer.plain import encode_texts

TEXTS, TARGETS = list(LEARNED), list(LEARNED.values())
pytestmark = pytest.mark.slow  # the model is trained and exported first


@pytest.mark.filterwarnings("ignore:CTranslate2 cannot be restricted")
@pytest.mark.parametrize("settings", [{}, {"repetition_penalty": 3.0}, {"no_repeat_ngram_size": 2}])
def test_fp32_gives_the_torch_models_outputs(learned, exported, settings):
    tok, texts = MyT5Tokenizer.from_pretrained(exported), [*TEXTS, *ALL_SENTENCES, "Hello " * 300 + "Thank you", ""]
    settings = settings | {"constrained": False, "max_new_tokens": 24}
    assert generate(load_model(exported), tok, texts, **settings) == generate(
        load_model(learned), tok, texts, **settings
    )


@pytest.mark.filterwarnings("ignore:.* cut at the limit")
@pytest.mark.parametrize(
    "settings",
    [
        *({"num_beams": beams} for beams in (1, 2, 3, 5, 8, 12)),
        {"num_beams": 4, "num_return_sequences": 4},
        {"num_beams": 3, "length_penalty": 2.0},
        {"num_beams": 3, "length_penalty": 0.0},
        {"num_beams": 3, "max_new_tokens": 7},
    ],
    ids=str,
)
def test_beams_give_the_torch_models_outputs_and_scores(learned, exported, tok, settings):
    settings = {"constrained": False, "max_new_tokens": 32, "with_scores": True} | settings
    texts = [*TEXTS, "", "Good", "Thank you, hello"]
    expected = generate(load_model(learned), tok, texts, **settings)
    found = generate(load_model(exported), tok, texts, **settings)
    for ours, theirs in zip(found, expected, strict=True):
        assert [(one.text, one.cut) for one in ours] == [(one.text, one.cut) for one in theirs]
        assert [one.score for one in ours] == pytest.approx([one.score for one in theirs], abs=1e-3)


def test_settings_that_change_the_ranking_of_beams_are_named(exported, tok):
    with pytest.warns(UserWarning, match="with repetition_penalty, an export's beams can differ"):
        generate(load_model(exported), tok, "Hello", num_beams=2, repetition_penalty=1.1)


def test_it_carries_the_inventory_and_a_card(learned, exported):
    source, export = (json.loads((folder / "config.json").read_text())["myt5_hf"] for folder in (learned, exported))
    assert export.pop("export")["format_version"] == 1
    assert export == source
    assert "CTranslate2" in (exported / "README.md").read_text()


def test_the_wrong_inventory_is_refused(exported, tmp_path, cli):
    copy = shutil.copytree(exported, tmp_path / "copy")
    MyT5Tokenizer().save_pretrained(copy)
    cli("generate", copy, "Hello", fails="inventory")


def test_prefixes_are_kept(checkpoint, tmp_path, cli):
    data = write_json_lines(tmp_path / "en2de.jsonl", [{"input": "morning", "target": "Morgen"}])
    options = ["--task", "translation", "--data", data, "--max-steps", 1, "--set", "batch_size=1"]
    cli("finetune", "--model", checkpoint, *options, "--output", tmp_path / "model")
    cli("export", tmp_path / "model", tmp_path / "fast")
    asked = ["--max-new-tokens", 3, "--scores"]
    assert cli("generate", tmp_path / "fast", "x", *asked).out == (
        cli("generate", tmp_path / "fast", "translate to de: x", *asked).out
    )
    cli("generate", tmp_path / "fast", "x", "--target-language", "fr", fails="it knows de")


@given(texts_with_specials)
def test_the_plain_tokenizer_is_the_checkpoints_own(exported, text):
    plain, own = tokenizers_of(exported)
    assert (rows := encode_texts(plain, [text])) == encode_texts(own, [text])
    assert plain.decode([0, 300, *rows[0], 2]) == own.decode([0, 300, *rows[0], 2], skip_special_tokens=True)


@cache
def tokenizers_of(folder):
    return plain_tokenizer(Checkpoint(folder)), MyT5Tokenizer.from_pretrained(folder)


WITHOUT_TORCH = """
import sys
sys.modules["torch"] = sys.modules["transformers"] = None
from myt5_hf.cli.main import main
sys.exit(main(sys.argv[1:]))
"""
WITH_TORCH_AT_HAND = """
import sys
from myt5_hf.cli.main import main
sys.exit(main(sys.argv[1:]) or any(sys.modules.get(name) for name in ("torch", "transformers")))
"""


@pytest.mark.parametrize("script", [WITHOUT_TORCH, WITH_TORCH_AT_HAND], ids=["absent", "installed"])
def test_generate_imports_neither_torch_nor_transformers(exported, script):
    command = [sys.executable, "-c", script, "generate", exported, "Hello", "--stream"]
    assert subprocess.run(command, cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout == b"Witaj\n"


def test_broken_codes_never_become_text(checkpoint, tok, tmp_path, cli):
    cli("export", checkpoint, tmp_path / "random")
    with pytest.warns(UserWarning, match="broken ones were left out"):
        found = generate(load_model(tmp_path / "random"), tok, ["a"] * 20, do_sample=True, max_new_tokens=40)
    assert sum(map(bool, found)) >= 15  # now and then the first token that is drawn ends the output
    assert "\ufffd" not in "".join(found)


def test_evaluate_push_and_pull(exported, hub, tmp_path, cli):
    data = write_json_lines(tmp_path / "test.jsonl", [{"input": a, "target": b} for a, b in LEARNED.items()])
    cli("push", exported, "tester/fast")
    cli("pull", "tester/fast", "-o", tmp_path / "pulled")
    for model in ("tester/fast", tmp_path / "pulled"):
        assert (
            json.loads(cli("evaluate", "--model", model, "--task", "pairs", "--data", data, "--json").out)["score"]
            == 100
        )


def test_check_counts_the_outputs_that_int8_changes(checkpoint, tok, tmp_path, cli):
    model = load_model(checkpoint)
    model.generation_config.max_length = 30
    model.save_pretrained(source := shutil.copytree(checkpoint, tmp_path / "source"))
    (tmp_path / "in.txt").write_text("\n".join(ALL_SENTENCES), "utf-8")
    options = ["--dtype", "int8", "--check", tmp_path / "in.txt", "--json"]
    check = json.loads(cli("export", source, tmp_path / "int8", *options).out)["check"]
    full, rounded = (cli("generate", f, "-i", tmp_path / "in.txt", "--json").out for f in (source, tmp_path / "int8"))
    assert check["changed"] == sum(a != b for a, b in zip(full.split("\n"), rounded.split("\n"), strict=True)) > 0
    assert check["inputs"] == len(ALL_SENTENCES)
    assert check["chrf"] < 100


def test_check_compares_with_the_weights_as_they_were(learned, tmp_path, cli):
    (tmp_path / "in.txt").write_text("\n".join(TEXTS))
    found = cli("export", learned, tmp_path / "int8", "--dtype", "int8", "--check", tmp_path / "in.txt", "--json")
    assert json.loads(found.out)["check"] == {"inputs": 3, "changed": 0, "chrf": 100}


def test_what_needs_torch_weights_says_so(exported, learned, parallel_folder, tmp_path, cli):
    cli("bpeb", "--model", exported, "--flores", parallel_folder, fails="export")
    cli("export", exported, tmp_path / "again", fails="export")
    cli("export", learned, learned, "--force", fails="the model itself")
    with pytest.raises(MyT5Error, match="cannot load"):
        load_model(exported, compute_type="int3")


def test_bench_generate(parallel_folder, maps_file, tmp_path, cli):
    options = ["--size", "tiny", "--byte-maps", maps_file, "--sentences", 2, "--batches", 1, "--batch-size", 3]
    contenders = ["--contenders", "obvious,drafts,ctranslate2-int8"]
    cli("bench", "generate", "--flores", parallel_folder, *options, *contenders, "-o", tmp_path / "bench.json")
    rows = json.loads((tmp_path / "bench.json").read_text())["rows"]
    passes = {row["contender"]: row["passes"] for row in rows if (row["workload"], row["batch"]) == ("correction", 1)}
    assert passes["obvious"] == passes["ctranslate2-int8"] > 2 * passes["drafts"]
    cli("report", tmp_path / "bench.json", "-o", tmp_path / "report")
    assert "ctranslate2-int8" in (tmp_path / "report/report.html").read_text()
    cli("bench", "generate", "--flores", parallel_folder, "--contenders", "best", fails="obvious, layers")


@pytest.mark.slow
def test_a_card_without_cublas_is_used_only_if_asked_for(cli, learned, exported, tmp_path, monkeypatch):
    import ctranslate2

    class WithoutCublas:
        def translate_batch(self, *_, **__):
            raise RuntimeError("Library libcublas.so.12 is not found or cannot be loaded")

    def translator_on(folder, device, **options):
        return real_translator(folder, device, **options) if device == "cpu" else WithoutCublas()

    real_translator = ctranslate2.Translator
    monkeypatch.setattr(ctranslate2, "get_cuda_device_count", lambda: 1)
    monkeypatch.setattr(ctranslate2, "Translator", translator_on)
    printed = cli("generate", exported, "Hello")
    assert printed.out == "Witaj\n" and "libcublas.so.12" in printed.err and "runs on the CPU" in printed.err
    cli("generate", exported, "Hello", "--device", "cuda", fails="libcublas.so.12")
    (tmp_path / "inputs.txt").write_text("Hello\n")
    assert "0 of 1 outputs differ" in cli("export", learned, tmp_path / "out", "--check", tmp_path / "inputs.txt").out
