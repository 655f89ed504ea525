import json
import math
import re

import pytest
import torch
from samples import SENTENCES, write_json_lines

from myt5_hf import load_model
from myt5_hf.measures import bpeb


@pytest.fixture
def run_bpeb(cli, parallel_folder):
    def run(model, *more):
        return json.loads(cli("bpeb", "--model", model, "--flores", parallel_folder, "--json", *more).out)

    return run


@pytest.mark.parametrize("encoding", ["myte", "utf8"])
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


def test_tokenizer_and_pipeline_benchmarks_report_ratios(cli, maps_file, corpus, monkeypatch):
    for module in ("bench_tokenizer", "bench_pipeline"):
        monkeypatch.setattr(f"myt5_hf.measures.{module}.in_fresh_process", lambda work, *args: work(*args))
    result = json.loads(
        cli("bench", "tokenizer", "--flores", corpus, "--byte-maps", maps_file, "--rounds", 1, "--json").out
    )
    assert len(result["rows"]) >= 6
    assert all(0 < row["ratio"]["min"] <= row["ratio"]["max"] for row in result["rows"][:6])
    result = json.loads(cli("bench", "pipeline", "--data", corpus, "--byte-maps", maps_file, "--json").out)
    assert result["languages"] == 4 and result["ratio"]["median"] > 0


def test_results_become_a_self_contained_page(cli, checkpoint, maps_file, parallel_folder, tok, tmp_path):
    results, flores = tmp_path / "results", ["--flores", parallel_folder]
    write_json_lines(tmp_path / "data/ner/test/sw.jsonl", [{"text": "Amina", "target": "PER: Amina"}])
    byt5 = tmp_path / "<script>$x_$"
    cli("init", byt5, "--size", "tiny", "--byte-maps", "utf8")
    cli("parity", *flores, "--byte-maps", maps_file, "-o", results / "parity.json")
    for name, model in (("myte", checkpoint), ("utf8", byt5)):
        cli("bpeb", "--model", model, *flores, "-o", results / f"bpeb-{name}.json")
    cli(
        "evaluate",
        "--task",
        "ner",
        "--model",
        byt5,
        "--data",
        tmp_path / "data",
        "--max-new-tokens",
        2,
        "-o",
        results / "e.json",
    )
    timing = ["bench", "inference", *flores, "--sentences", 1, "--repeats", 2]
    cli(*timing, "--model", checkpoint, "--baseline", byt5, "--modes", "forward", "-o", results / "trained.json")
    random = ["--random-weights", "--size", "tiny", "--byte-maps", maps_file, "--tasks-data", tmp_path / "data"]
    cli(*timing, *random, "--set", "tasks=[ner]", "-o", results / "random.json")

    rows = json.loads((results / "random.json").read_text())["rows"]
    assert [(row["data"], row["latin"]) for row in rows[:5]] == [("flores", s) for s in (False, True, True, False)] + [
        ("ner", True)
    ]
    assert rows[1]["encodings"]["sample"]["tokens"] == len(tok.encode(SENTENCES["eng_Latn"][0])) + 2
    cli("report", results, "-o", tmp_path / "report")
    page = (tmp_path / "report/report.html").read_text(encoding="utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page
    assert {source[:22] for source in re.findall('src="([^"]+)', page)} == {"data:image/png;base64,"}
    figures = {file.stem for file in (tmp_path / "report").glob("*.png")}
    assert figures >= {
        "parity",
        "lengths",
        "compression",
        "bpeb-bits",
        "bpeb-bits-change",
        "time-change-1-generate",
        "task-scores",
    }
    (results / "e.json").write_text('{"kind": "evaluation", "format_version": 2}')
    cli("report", results, "-o", tmp_path / "again", fails="format version 2")
