import json
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from statistics import median
from types import SimpleNamespace
from unittest.mock import patch

import pytest

from myt5_hf import create_model
from myt5_hf.benchmarks import contenders
from myt5_hf.benchmarks.generation import Limits


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_finetuning_benchmark_gives_all_contenders_the_same_examples(cli, tmp_path, monkeypatch):
    from transformers import Trainer

    now = [0.0]
    seen = []
    training_step = Trainer.training_step

    def timed_step(trainer, model, inputs, *args):
        """A clock on which a step takes us 1 second, the grouped Trainer 2 and the plain one 4."""
        is_ours = type(trainer).__module__.startswith("myt5_hf")
        now[0] += 1 if is_ours else 2 if trainer.args.train_sampling_strategy == "group_by_length" else 4
        seen.append((model.config.dropout_rate, sorted(inputs["input_ids"].tolist())))
        return training_step(trainer, model, inputs, *args)

    monkeypatch.setattr(Trainer, "training_step", timed_step)
    monkeypatch.setattr("myt5_hf.benchmarks.finetuning.time", SimpleNamespace(perf_counter=lambda: now[0]))
    monkeypatch.setattr("myt5_hf.benchmarks.finetuning.create_model", lambda _, *a, **k: create_model("tiny", *a, **k))
    (tmp_path / "pairs.csv").write_text("input,target\n" + "".join(f"w{n},x\n" for n in range(100)))
    arguments = ["bench", "finetune", "--data", tmp_path / "pairs.csv", "--steps", 1, "--rounds", 1, "--precisions"]
    (row,) = json.loads(cli(*arguments, "fp32", "--json").out)["rows"]
    assert [row["ours"], row["plain"], row["ratio"]["median"], row["grouped_ratio"]["median"]] == [64, 16, 4, 2]
    assert seen[3] == seen[4] == seen[5] != seen[0] and seen[3][0] == 0.1
    cli(*arguments, "int8", fails="the precisions are fp32 and bf16")


class WorkerInThisProcess(ThreadPoolExecutor):
    """Has a contender of its own, as a process would, but saves the time of starting one."""

    def __init__(self):
        super().__init__(1)
        self.loaded = []

    def submit(self, work, *arguments):
        with patch.object(contenders, "_loaded", self.loaded):
            future = super().submit(work, *arguments)
            future.result()
        return future


@pytest.mark.slow
def test_with_beams_all_contenders_take_the_same_steps(cli, parallel_folder, maps_file, tmp_path, monkeypatch):
    monkeypatch.setattr("myt5_hf.benchmarks.generation.fresh_worker", WorkerInThisProcess)
    monkeypatch.setattr("myt5_hf.benchmarks.generation.measure_limits", lambda *_: Limits(1, 1, 1, 1))
    options = ["--size", "tiny", "--byte-maps", maps_file, "--sentences", 3, "--batches", 1, "--batch-size", 2]
    options += ["--num-beams", 2, "--contenders", "ctranslate2-fp32,obvious,ours"]
    cli("bench", "generate", "--flores", parallel_folder, *options, "-o", tmp_path / "bench.json")
    result = json.loads((tmp_path / "bench.json").read_text())
    assert [row["batch"] for row in result["rows"]] == [1, 1, 1, 2, 2, 2]
    assert len({(row["batch"], row["passes"]) for row in result["rows"]}) == 2

    seconds = result["seconds"][0]
    ratios = [theirs / ours for theirs, ours in zip(seconds["ctranslate2-fp32"], seconds["ours"], strict=True)]
    assert result["rows"][2]["median_speedup"] == pytest.approx(median(ratios))
    cli("report", tmp_path / "bench.json", "-o", tmp_path / "report")
    assert ", 2 beams</caption>" in (tmp_path / "report/report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_restriction_is_timed_on_restoring_marks_and_saves_passes(maps_file, parallel_folder, cli, monkeypatch):
    monkeypatch.setattr("myt5_hf.benchmarks.generation.measure_limits", lambda *_: Limits(1, 1, 1, 1))
    options = ["--size", "tiny", "--byte-maps", maps_file, "--sentences", 4, "--batches", 0, "--json"]
    out = cli("bench", "generate", "--flores", parallel_folder, *options, "--contenders", "ours,restricted").out
    passes = {(row["workload"], row["contender"]): row["passes"] for row in json.loads(out)["rows"]}
    assert passes["marks", "restricted"] < passes["marks", "ours"]
    assert ("correction", "restricted") not in passes
