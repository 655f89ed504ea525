import json

import pytest
import torch
import transformers
from samples import SENTENCES, largest_difference, settings_flags

from myt5_hf import create_model, load_model
from myt5_hf.codec.codec import load_codec, utf8_codec
from myt5_hf.model.sizes import SIZES
from myt5_hf.pretraining.adaptation import load_adaptation_recipe, same_text_batches
from myt5_hf.pretraining.recipe import load_pretraining_recipe


def write_google_config(folder, size):
    """As Google's ByT5 folders have it, with no record of ours."""
    folder.mkdir()
    config = SIZES[size]._asdict() | {"model_type": "t5", "vocab_size": 384, "feed_forward_proj": "gated-gelu"}
    config |= {"tie_word_embeddings": False, "tokenizer_class": "ByT5Tokenizer", "decoder_start_token_id": 0}
    (folder / "config.json").write_text(
        json.dumps(config | {"dropout_rate": 0.1, "eos_token_id": 1, "pad_token_id": 0})
    )
    transformers.ByT5Tokenizer().save_pretrained(folder)
    return folder


@pytest.fixture
def adapt(cli, corpus, maps_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    common = "--data", corpus, "--byte-maps", maps_file
    return lambda parent, output, *more, **checks: cli("adapt", parent, *common, "--output", output, *more, **checks)


@pytest.mark.slow
def test_a_byt5_folder_is_adapted_resumes_and_names_its_parent(adapt, cli, corpus, maps_file, tok, tmp_path):
    parent = write_google_config(tmp_path / "byt5-tiny", "tiny")
    torch.save(create_model("tiny", "utf8").state_dict(), parent / "pytorch_model.bin")
    plain = "pretrain", "--recipe", "debug", "--data", corpus, "--init-from", parent, "--output", "plain"
    cli(*plain, "--byte-maps", maps_file, fails="with `myt5 adapt`")
    cli(*plain, "--set", "adapt=true", fails="run it with `myt5 adapt`")
    whole = adapt(parent, "whole", "--recipe", "debug", "--json")
    adapt(parent, "broken", "--recipe", "debug", "--max-steps", 3)
    resumed = json.loads(adapt(parent, "broken", "--recipe", "debug", "--resume", "--json").out)
    assert largest_difference(tmp_path / "whole", tmp_path / "broken") == 0
    assert json.loads(whole.out)["validation"] == resumed["validation"]
    assert "caught up with the parent in 4 of 4 languages" in whole.err
    telugu = resumed["validation"]["languages"]["tel_Telu"]
    assert telugu["parent_bits_per_utf8_byte"] == pytest.approx(8.58, abs=0.2) and telugu["shortening_pct"] > 5
    record = load_model("whole").config.myt5_hf
    assert (record["inventory"]["fingerprint"], record["sentinels"]) == (tok.fingerprint, "bytes")
    card = (tmp_path / "whole/README.md").read_text()
    assert "Its parent is byt5-tiny" in card and str(tmp_path) not in card and "| the parent's |" in card
    adapt("whole", "again", fails="already")


@pytest.mark.parametrize(
    ("settings", "kept"),
    [
        ({"objective__kind": "prefix_lm"}, {"objective": "prefix_lm"}),
        ({"objective__sentinels": "extra_ids"}, {"sentinels": "extra_ids"}),
    ],
)
@pytest.mark.slow
def test_the_parents_objective_sentinels_and_lengths_are_kept(adapt, cli, corpus, settings, kept):
    cli(
        "pretrain",
        "--recipe",
        "debug",
        "--data",
        corpus,
        "--output",
        "parent",
        "--byt5",
        "--max-steps",
        1,
        *settings_flags(**settings),
    )
    results = json.loads(adapt("parent", "child", "--max-steps", 1, "--json").out)
    assert kept.items() <= load_model("child").config.myt5_hf.items()
    assert results["recipe"]["objective"]["input_length"] == 48
    other = settings_flags(objective__kind="span_corruption", objective__sentinels="bytes")
    adapt("parent", "other", *other, fails="adapting keeps the parent's objective")


@pytest.mark.parametrize("size", ["small", "base", "large"])
def test_the_real_shapes_find_their_recipes(tmp_path, size, tok):
    folder = write_google_config(tmp_path / "model", size)
    recipe = load_adaptation_recipe(str(folder), None)
    assert (recipe.steps, recipe.objective.input_length, recipe.objective.sentinels) == (25_000, 1024, "bytes")
    assert recipe.run.gradient_checkpointing == (size == "large")
    tok.save_pretrained(folder)
    assert load_adaptation_recipe(str(folder), None) == recipe
    assert load_pretraining_recipe(f"adapt-myt5-{size}").init_from == f"myt5-{size}"


@pytest.mark.parametrize("kind", ["span_corruption", "prefix_lm"])
def test_both_encodings_predict_the_same_characters(maps_file, kind):
    settings = [f"objective.kind={kind}", "objective.input_length=96", "run.validation_examples=99"]
    documents, codecs = [" ".join(lines) for lines in SENTENCES.values()], (utf8_codec(), load_codec(maps_file))
    tokens = (b"", b"", b"", *[None] * 256)
    batches, texts = same_text_batches([*documents, "x"], codecs, load_pretraining_recipe("tiny", settings)), []
    for codec, (batch, bytes_per_id) in zip(codecs, batches, strict=True):
        texts.append([codec.decode_rows(batch[key].tolist(), tokens, "ignore") for key in ("input_ids", "labels")])
        assert bytes_per_id * (batch["labels"] > 0).sum() == pytest.approx(len("".join(texts[-1][1]).encode()))
        scored = batch["labels"][:, :-1] > 0
        following = batch["decoder_input_ids"][:, 1:]
        assert ((following == batch["labels"][:, :-1]) | (following == 0))[scored].all()
    assert texts[0] == texts[1]
    assert sorted("".join(texts[0][0] + texts[0][1])) == sorted("".join([*documents, "x"]))
