import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from myt5_hf.benchmarks.gpu import card, run


@pytest.mark.slow
def test_every_part_runs_on_the_cpu(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    printed = cli("bench", "gpu", "--device", "cpu").out
    text = (tmp_path / "gpu-benchmark.json").read_text()
    result = json.loads(text)
    assert result["finished"] and [part["error"] for part in result["parts"]] == [None] * len(run.PARTS)
    assert {table: len(result[table]) for table in run.TABLES} == {
        "limits": 2,
        "agreement": 18,
        "memory": 4,
        "inference": 3,
        "speed": 9,
    }
    assert all(row["agrees"] for row in result["agreement"])
    assert all(row["ms"] > 0 and row["speed_up"]["median"] > 0 for row in result["speed"])
    assert "a pretraining step" in printed and str(tmp_path) not in text


def test_it_saves_as_it_goes_and_carries_on_after_a_failure(cli, tmp_path, monkeypatch):
    saved = []

    def fail_after_a_row(workload):
        saved.append(json.loads((tmp_path / "result.json").read_text()))
        yield {"job": "first"}
        raise RuntimeError("an illegal memory access")

    monkeypatch.setattr(card, "memory", fail_after_a_row)
    monkeypatch.setattr(run, "PARTS", [("limits", "card.limits"), ("memory", "card.memory"), ("limits", "card.limits")])
    monkeypatch.setattr(run, "fresh_worker", ThreadPoolExecutor)
    monkeypatch.setattr(run.logger, "setLevel", lambda level: None)
    printed = cli("bench", "gpu", "--device", "cpu", "-o", tmp_path / "result.json", fails="1 parts failed").out
    result = json.loads((tmp_path / "result.json").read_text())
    assert (len(saved[0]["limits"]), saved[0]["finished"]) == (2, False)
    assert (len(result["limits"]), result["memory"], result["finished"]) == (4, [{"job": "first"}], True)
    assert "card.memory failed: RuntimeError: an illegal memory access" in printed
    cli("bench", "gpu", "--device", "cpu", "-o", tmp_path / "result.json", fails="--force")


def test_without_a_gpu_it_says_how_to_try_it(cli, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torch.accelerator.is_available", lambda: False)
    cli("bench", "gpu", fails="pass --device cpu")
