import json
import math
import re
import shutil
from itertools import count
from types import SimpleNamespace

import pytest
import torch
from samples import SENTENCES, edit_json, write_json_lines

from myt5_hf import load_model
from myt5_hf.scoring import bpeb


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


def test_the_tokenizer_benchmark_divides_the_right_bytes_by_the_right_time(cli, maps_file, corpus, tok, monkeypatch):
    monkeypatch.setattr("myt5_hf.benchmarks.tokenizer.in_fresh_process", lambda work, *args: work(*args))
    handled = []

    def by_the_byte(call, tokenizer, arguments):
        """A clock on which a byte takes stock 60 microseconds, the BPE 3 and us 1, whatever the call."""
        kind = type(tokenizer).__module__
        handled.append(call(tokenizer, arguments))
        if isinstance(arguments[0], list) and isinstance(arguments[0][0], int):
            arguments = (tok if "myt5." in kind else tokenizer).batch_decode(arguments, skip_special_tokens=True)
        size = len("".join(map("".join, arguments)).encode())
        return size * 1e-6 * (1 if kind.startswith("myt5_hf") else 60 if "myt5." in kind else 3)

    monkeypatch.setattr("myt5_hf.benchmarks.tokenizer.seconds", by_the_byte)
    arguments = ["--flores", corpus, "--byte-maps", maps_file, "--rounds", 1, "--json"]
    rows = [row for row in json.loads(cli("bench", "tokenizer", *arguments).out)["rows"] if row["unit"] == "MB/s"]
    assert [row["call"] for row in rows][5:] == [
        "pairs",
        "offsets",
        "divided offsets",
        "pairs with offsets and overflow",
    ]
    for row in rows:
        assert [row["ours"], row["ratio"]["median"], row["bpe_ratio"]["median"]] == pytest.approx([1, 60, 3])
    assert sum("overflow_to_sample_mapping" in batch for batch in handled if hasattr(batch, "keys")) == 4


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
def test_each_dtype_gives_about_the_same_loss(run_bpeb, checkpoint, dtype):
    result = run_bpeb(checkpoint, "--dtype", dtype, "--no-cache")
    assert result["dtype"] == {"bf16": "bfloat16", "fp16": "float16"}.get(dtype, "float32")
    assert result["mean"] == pytest.approx(run_bpeb(checkpoint)["mean"], rel=0.01)


def test_the_pipeline_benchmark_counts_the_text_that_it_has_used(cli, corpus, monkeypatch):
    monkeypatch.setattr("myt5_hf.benchmarks.pipeline.in_fresh_process", lambda work, *args: work(*args))
    monkeypatch.setattr("myt5_hf.benchmarks.pipeline.seconds", lambda stock, texts: 4.0)
    monkeypatch.setattr("myt5_hf.benchmarks.pipeline.time", SimpleNamespace(perf_counter=count().__next__))
    result = json.loads(cli("bench", "pipeline", "--data", corpus, "--byte-maps", "utf8", "--json").out)
    size = (sum(file.stat().st_size for file in corpus.iterdir()) - 1) / 1e6
    batch = 256 * 1193 / 1e6  # with plain UTF-8, an id is a byte
    assert (result["languages"], result["corpus_mb"]) == (4, size)
    assert result["pipeline_mb_per_second"] == pytest.approx(batch, rel=1e-3)
    assert result["ratio"]["median"] == pytest.approx(batch / (size / 4), rel=0.01)
