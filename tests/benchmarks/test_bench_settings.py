import json

import pytest

from myt5_hf.codec.codec import load_codec

CHECKPOINTS = ["--model", "A", "--baseline", "B", "--flores", "F"]


@pytest.mark.parametrize(
    ("flags", "ignored"),
    [
        ([*CHECKPOINTS, "--size", "tiny"], "size"),
        ([*CHECKPOINTS, "--byte-maps", "bundled"], "byte_maps"),
        ([*CHECKPOINTS, "--random-weights"], "model"),
        ([*CHECKPOINTS, "--recipe", "cpu"], "model"),
        ([*CHECKPOINTS, "--set", "tasks=[ner]"], "tasks"),
        (["--random-weights", "--tasks-data", "D", "--languages", "sw"], "languages"),
    ],
)
def test_a_setting_without_effect_is_refused(cli, flags, ignored):
    cli("bench", "inference", *flags, fails=f"the setting {ignored} would be ignored")


def test_generate_refuses_flags_without_effect(cli):
    cli("bench", "generate", "--flores", "F", "--batches", 0, "--batch-size", 2, fails="no effect")
    cli("bench", "generate", "--flores", "F", "--contenders", "ours,ours", fails="twice")
    cli("bench", "generate", "--flores", "F", "--contenders", "drafts", "--num-beams", 2, fails="no drafts")


@pytest.mark.slow
def test_random_weights_and_spelled_text_are_named(cli, maps_file, parallel_folder, corpus, tmp_path, monkeypatch):
    monkeypatch.setattr("myt5_hf.benchmarks.tokenizer.in_fresh_process", lambda work, *args: work(*args))
    spelled, results = tmp_path / "spelled.json", tmp_path / "results"
    load_codec(maps_file).with_spelled(True).maps.write(spelled)
    flags = ["--flores", parallel_folder, "--size", "tiny", "--sentences", 1, "--byte-maps", spelled]
    once = ["--random-weights", "--modes", "forward", "--repeats", 1, "--byte-maps", maps_file]
    printed = cli("bench", "inference", *flags, *once, "-o", results / "inference.json").out
    assert "Random weights of size tiny" in printed
    tokens = json.loads((results / "inference.json").read_text())["rows"][1]["encodings"]
    assert tokens["sample (spelled)"]["tokens"] > tokens["sample"]["tokens"]

    cli("bench", "tokenizer", "--flores", corpus, "--byte-maps", spelled, "--rounds", 1, "-o", results / "a.json")
    result = json.loads((results / "a.json").read_text())
    assert result["spelled"]
    for name in ("b", "c"):
        (results / f"{name}.json").write_text(json.dumps(result | {"spelled": False}))
    generation = result | {"kind": "generate_benchmark", "parameters": 2e6, "device": "cpu"}
    (results / "d.json").write_text(json.dumps(generation))
    cli("report", results, "-o", tmp_path / "report")
    page = (tmp_path / "report/report.html").read_text(encoding="utf-8")
    for caption in ("sample (spelled)", "sample (2)", "sample (3)", "2M parameters on cpu (spelled)"):
        assert f"<caption>{caption}</caption>" in page
    assert "sample (spelled) speed-up" in page
