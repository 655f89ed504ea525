"""The warning about text that is not in NFC, and `--normalise`."""

import json
import unicodedata
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import write_json_lines

import myt5_hf
from myt5_hf import MyT5Error, MyT5Tokenizer
from myt5_hf.cli.main import main
from myt5_hf.codec.byte_maps import ByteMaps
from myt5_hf.codec.codec import load_codec, utf8_codec
from myt5_hf.codec.rules import pack_rules
from myt5_hf.codec.unicode_form import FormCheck, settled_nfc
from myt5_hf.data.examples import DataOptions
from myt5_hf.data.tasks import Answers
from myt5_hf.finetuning.recipe import FinetuningRecipe
from myt5_hf.finetuning.training_data import read_training_data
from myt5_hf.inventory.unicode_rules import decompose_table
from myt5_hf.model.checkpoint import Checkpoint
from myt5_hf.pretraining.recipe import load_pretraining_recipe
from myt5_hf.pretraining.streamed import Batches
from myt5_hf.scoring.metrics import target_in_form

PAIRS = {"한국": "각 가 나", "Việt": "tiếng te x", "plain": "café"}
QUICK = {"recipe": "tiny", "max_steps": 1, "settings": {"batch_size": 2}}
WARNING = "not in the Unicode form NFC"


def nfd(text):
    return unicodedata.normalize("NFD", text)


def write_pairs(path, pairs):
    return write_json_lines(path, [{"input": text, "target": target} for text, target in pairs])


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    """An untrained model whose inventory tells the forms apart, as the bundled one does."""
    folder = tmp_path_factory.mktemp("forms") / "start"
    maps = folder.with_name("byte_maps.json")
    ByteMaps(decompose_table("capitals"), pack_rules([(b"plain", b"\x42\x80")])).write(maps)
    assert main(["init", str(folder), "--size", "tiny", "--byte-maps", str(maps)]) == 0
    return folder


@pytest.fixture(scope="module")
def decomposing(start):
    """A model that has learned `PAIRS` in NFD."""
    data = {"train": list(PAIRS.items()), "validation": list(PAIRS.items())}
    options = {"recipe": "tiny", "max_steps": 90, "settings": {"batch_size": 3}}
    result = myt5_hf.finetune(start, data, output=start.with_name("nfd"), normalise="nfd", spelled=True, **options)
    assert (result.validation.score, result.normalise) == (100, "nfd")
    return start.with_name("nfd")


def test_only_a_tokenizer_that_tells_the_forms_apart_is_warned_of(maps_file):
    texts = ["plain", "café", nfd("café"), "more"]
    for codec in (load_codec(), utf8_codec()):
        check = FormCheck(codec.encode, None)
        with pytest.warns(UserWarning, match=r"25% of the texts \(1 of 4\) are not in the Unicode form NFC") as caught:
            check.warn(texts)
            check.warn(texts)
        assert len(caught) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        FormCheck(load_codec(maps_file).encode, None).warn(texts)  # it decomposes, as the released maps do
        FormCheck(load_codec().encode, None).warn(texts[:2])
        for choice in ("nfc", "nfd", "none"):
            FormCheck(load_codec().encode, choice).warn(texts)


@pytest.mark.parametrize("command", ["finetune", "evaluate", "generate", "bpeb", "pretrain", "adapt", "prepare"])
@pytest.mark.slow
def test_each_command_warns_once_unless_it_converts(command, start, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = [nfd("tiếng Việt"), "plain words"] * 50
    for language in ("en", "vi"):
        write_pairs(tmp_path / f"task/train/{language}.jsonl", zip(lines[:4], lines[:4], strict=True))
        (tmp_path / "text").mkdir(exist_ok=True)
        (tmp_path / f"text/{language}.txt").write_text("\n".join(lines), encoding="utf-8")
    arguments = {
        "finetune": f"--task pairs --model {start} --data task --recipe tiny --max-steps 1",
        "evaluate": f"--task pairs --model {start} --data task --split train --max-new-tokens 2",
        "generate": f"{start} --input text/vi.txt --max-new-tokens 2",
        "bpeb": f"--model {start} --flores text --limit 2 --no-cache",
        "pretrain": "--recipe debug --data text --max-steps 1",
        "adapt": f"{start} --recipe debug --data text --byte-maps utf8 --max-steps 1",
        "prepare": "--recipe debug --data text --workers 1",
    }[command].split()
    said = cli(command, *arguments, "--output", "as-it-is").err
    assert said.count(WARNING) == 1 and "50% of the" in said
    assert WARNING not in cli(command, *arguments, "--output", "converted", "--normalise", "nfc").err


@pytest.mark.slow
def test_generation_converts_inputs_and_returns_nfc(decomposing, cli):
    model = myt5_hf.load_model(decomposing)
    tokenizer = MyT5Tokenizer.from_pretrained(decomposing)
    assert tokenizer.decode(tokenizer("Việt").input_ids) == "Việt</s>"
    assert myt5_hf.generate(model, tokenizer, [*PAIRS, *map(nfd, PAIRS)]) == [*PAIRS.values()] * 2
    assert myt5_hf.generate(model, tokenizer, nfd("한국"), normalise="none") == nfd(PAIRS["한국"])
    assert cli("generate", decomposing, "한국", "--stream").out == PAIRS["한국"] + "\n"
    streamer = myt5_hf.MyT5IteratorStreamer(tokenizer, skip_special_tokens=True)
    myt5_hf.generate(model, tokenizer, "plain", streamer)
    assert "".join(streamer) == "café"
    assert "Unicode form NFD" in (decomposing / "README.md").read_text(encoding="utf-8")
    with pytest.raises(MyT5Error, match="must be nfc, nfd or none"):
        myt5_hf.generate(model, tokenizer, "plain", normalise="nfkc")


@pytest.mark.parametrize("kind", ["greedy", "beams", "export"])
@pytest.mark.slow
def test_stop_strings_and_banned_words_match_in_either_form(decomposing, kind, cli, tmp_path):
    if kind == "export":
        cli("export", decomposing, tmp_path / "served")
    model = myt5_hf.load_model(tmp_path / "served" if kind == "export" else decomposing)
    tokenizer = MyT5Tokenizer.from_pretrained(decomposing)

    def generate(text, **settings):
        return myt5_hf.generate(model, tokenizer, text, num_beams=1 + (kind == "beams"), max_new_tokens=30, **settings)

    assert generate("한국") == "각 가 나"
    # In NFD the first syllable starts with the second, and the accented letter with the bare one.
    assert generate("한국", stop_strings=["가"]) == generate("한국", stop_strings=[nfd("가")]) == "각 가"
    assert generate("Việt", stop_strings=["e"]) == "tiếng te"
    for word in ("fé", nfd("fé")):
        assert "fé" not in generate("plain", banned_words=[word])


@given(st.text("ae\u0301\u0323\u0302\u1100\u1161\u11a8가\u0b47\u0b3e\u0f73 ", max_size=8))
def test_streamed_text_never_has_to_be_taken_back(text):
    whole = unicodedata.normalize("NFC", text)
    assert all(whole.startswith(settled_nfc(text[:end])) for end in range(len(text) + 1))


def test_scores_do_not_depend_on_the_form_of_the_gold(decomposing):
    for convert in (str, nfd):
        result = myt5_hf.evaluate(decomposing, [(convert(text), convert(PAIRS[text])) for text in PAIRS])
        assert (result.score, result.normalise) == (100, "nfd")
        assert result.predictions == {"default": list(PAIRS.values())}
    assert target_in_form(Answers.of(["a", nfd("é")]), "nfc").accepted == ("a", "é")


@pytest.mark.slow
def test_bpeb_converts_the_text_and_not_the_divisor(decomposing, start):
    def bpeb(model, text, **options):
        return myt5_hf.bpeb(model, {"en": ["café"], "vi": [text]}, cache=False, **options).languages["vi"].bpeb

    assert bpeb(decomposing, "Việt") == bpeb(decomposing, nfd("Việt"), normalise="none")
    assert bpeb(start, nfd("Việt"), normalise="nfc") == bpeb(start, "Việt")


@pytest.mark.parametrize("lora", [False, True])
@pytest.mark.slow
def test_further_runs_keep_the_form_until_it_is_turned_off(decomposing, tmp_path, lora):
    model = decomposing
    for index, (asked, expected) in enumerate([(None, "nfd"), ("none", None), (None, None)]):
        output = tmp_path / str(index)
        result = myt5_hf.finetune(model, list(PAIRS.items()), output=output, normalise=asked, lora=lora, **QUICK)
        record = myt5_hf.load_model(output).config.myt5_hf
        assert result.normalise == record["normalise"] == expected
        assert record["format_version"] == (2 if expected else 1)
        model = output
    with pytest.raises(MyT5Error, match="normalise: was nfd, is nfc"):
        options = QUICK | {"resume": True, "normalise": "nfc", "lora": lora}
        myt5_hf.finetune(decomposing, list(PAIRS.items()), output=tmp_path / "0", **options)


def test_spans_given_as_byte_offsets_stay_right(tmp_path):
    text = nfd("Ở Việt Nam")
    span = {"start_byte": len(nfd("Ở ").encode()), "limit_byte": len(text.encode()), "label": "LOC"}
    data = write_json_lines(tmp_path / "train.jsonl", [{"text": text, "spans": [span], "target": nfd("LOC: Việt Nam")}])
    tokenizer = MyT5Tokenizer()
    read = read_training_data(FinetuningRecipe("ner", 1, normalise="nfc"), data, DataOptions(), tokenizer)
    assert tokenizer.batch_decode(list(read.train.features[0].values())) == ["Ở Việt Nam</s>", "LOC: Việt Nam</s>"]


@pytest.mark.slow
def test_pretraining_on_converted_text_is_pretraining_on_nfc(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, convert in (("nfc", str), ("nfd", nfd)):
        write_json_lines(tmp_path / f"{name}/vi.jsonl", [{"text": convert(f"tiếng Việt {n}")} for n in range(100)])
    flags = "--recipe", "debug", "--set", "data.spelled_share=0.5"
    changes = (["data.path=nfc"], ["data.path=nfd", "data.normalise=nfc"])
    plain, converted = (Batches(load_pretraining_recipe("debug", [flags[3], *more]), load_codec()) for more in changes)
    assert np.array_equal(plain.next(1)["input_ids"], converted.next(1)["input_ids"])
    assert plain.held_out("vi") == converted.held_out("vi")

    cli("prepare", *flags, "--data", "nfc", "--output", "plain")
    cli("prepare", *flags, "--data", "nfd", "--output", "converted", "--normalise", "nfc")
    manifests = [json.loads((tmp_path / name / "manifest.json").read_text()) for name in ("plain", "converted")]
    for part in ("shards", "held_out"):
        assert manifests[0]["languages"]["vi"][part] == manifests[1]["languages"]["vi"][part]
    training = "pretrain", *flags, "--max-steps", 1
    cli(*training, "--data", "converted", "--output", "model", fails="pass --set data.normalise=nfc")
    cli(*training, "--data", "converted", "--output", "model", "--normalise", "nfc")
    assert WARNING not in cli(*training, "--data", "nfd", "--output", "further", "--init-from", "model").err
    assert Checkpoint("further").record["normalise"] == "nfc"
    gaps = [cli("infill", "model", form("Việt <extra_id_0>"), "--max-new-tokens", 5).out for form in (str, nfd)]
    assert gaps[0] == gaps[1]
