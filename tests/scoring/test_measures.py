"""BPEB and parity."""

import json
import math
import shutil

import pytest
import torch
from samples import SENTENCES, edit_json

from myt5_hf import load_model
from myt5_hf.scoring import bpeb
from myt5_hf.scoring.parity import gini


@pytest.fixture
def run_bpeb(cli, parallel_folder):
    def run(model, *more):
        return json.loads(cli("bpeb", "--model", model, "--flores", parallel_folder, "--json", *more).out)

    return run


@pytest.mark.parametrize("encoding", ["myte", "utf8"])
@pytest.mark.slow
def test_a_uniform_model_gives_the_formula(cli, run_bpeb, maps_file, tok, tmp_path, encoding):
    cli("init", tmp_path, "--size", "tiny", "--byte-maps", maps_file if encoding == "myte" else "utf8")
    model = load_model(tmp_path)
    torch.nn.init.zeros_(model.lm_head.weight)
    model.save_pretrained(tmp_path)
    bits, nats = run_bpeb(tmp_path), run_bpeb(tmp_path, "--unit", "nats", "--languages", "tel_Telu")
    for language, lines in SENTENCES.items():
        lengths = [len(tok.codec.encode(line) if encoding == "myte" else line.encode()) for line in lines]
        expected = [
            (n + 1) * math.log2(384) / (len(e) + 1) for n, e in zip(lengths, SENTENCES["eng_Latn"], strict=True)
        ]
        assert bits["languages"][language]["sentences"] == pytest.approx(expected)
    assert nats["mean"] == pytest.approx(bits["languages"]["tel_Telu"]["bpeb"] * math.log(2))


def test_batching_does_not_change_the_loss(checkpoint, tok):
    model, lines = load_model(checkpoint), [text + "x" * extra for text in SENTENCES["tel_Telu"] for extra in range(3)]
    alone = [
        model(**tok(" ", text_target=line, return_tensors="pt")).loss.item() * len(tok.encode(line)) for line in lines
    ]
    assert bpeb.sentence_losses(model, tok.codec, lines, " ") == pytest.approx(alone)


def test_a_run_resumes_by_language(run_bpeb, checkpoint, tmp_path, monkeypatch):
    measured, measure = [], bpeb.sentence_losses
    monkeypatch.setattr(bpeb, "sentence_losses", lambda *args, **kw: measured.append(args[2]) or measure(*args, **kw))
    first = run_bpeb(checkpoint, "--cache", tmp_path)
    next(tmp_path.glob("pol_Latn-*")).write_text("{")
    assert run_bpeb(checkpoint, "--cache", tmp_path) == first
    assert measured[4:] == [SENTENCES["pol_Latn"]]


def test_the_cache_knows_the_config(run_bpeb, checkpoint, tmp_path):
    folder = shutil.copytree(checkpoint, tmp_path / "model")
    before = run_bpeb(folder, "--cache", tmp_path / "cache")["mean"]
    edit_json(folder / "config.json", layer_norm_epsilon=5.0)
    assert run_bpeb(folder, "--cache", tmp_path / "cache")["mean"] == run_bpeb(folder, "--no-cache")["mean"] != before


def test_a_missing_translation_is_left_out(cli, checkpoint, maps_file, tmp_path):
    lines = SENTENCES["eng_Latn"]
    (tmp_path / "en.txt").write_text("\n".join(lines))
    (tmp_path / "de.txt").write_text(f"\n{lines[1]}\n \n")
    output = cli("parity", "--flores", tmp_path, "--byte-maps", maps_file, "--json")
    german = json.loads(output.out)["languages"]["de"]
    assert (german["myte"]["parity"], german["utf8"]["length"]) == (1, len(lines[1])) and "de 2" in output.err
    found = json.loads(cli("bpeb", "--model", checkpoint, "--flores", tmp_path, "--json").out)["languages"]
    assert found["de"]["sentences"] == pytest.approx(found["en"]["sentences"][1:2])


@pytest.mark.parametrize("dtype", ["auto", "fp32", "bf16", "fp16"])
@pytest.mark.slow
def test_each_dtype_gives_about_the_same_loss(run_bpeb, checkpoint, dtype):
    result = run_bpeb(checkpoint, "--dtype", dtype, "--no-cache")
    assert result["dtype"] == {"bf16": "bfloat16", "fp16": "float16"}.get(dtype, "float32")
    assert result["mean"] == pytest.approx(run_bpeb(checkpoint)["mean"], rel=0.01)


def test_gini():
    assert (gini([1, 1]), gini([0, 0, 0, 4])) == (0, 0.75)
