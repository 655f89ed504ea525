import json
from itertools import count
from types import SimpleNamespace

import pytest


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
