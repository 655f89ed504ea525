"""`myt5 demo`, with and without `--train`."""

import json
from datetime import date
from functools import partial

import pytest

from myt5_hf.demo import dates


@pytest.mark.slow
def test_the_tour(cli):
    result = json.loads(cli("demo", "--json").out)
    assert result["compiled"]
    assert all(row["exact"] and row["myte_bytes"] < row["utf8_bytes"] for row in result["sentences"])
    assert result["model"]["loss"] == pytest.approx(5.95, abs=0.2)
    assert "untrained" in cli("demo").out


def test_each_language_writes_the_same_date():
    written = dict(dates.examples([date(2001, 3, 9)]))
    assert {"March 9, 2001", "9 de marzo de 2001", "2001年3月9日"} < set(written)
    assert list(written.values()) == ["2001-03-09"] * 5


@pytest.mark.slow
def test_training_shows_one_summary_and_one_bar(cli, monkeypatch):
    monkeypatch.setattr(dates, "UNSEEN_DATES", 5)
    monkeypatch.setattr(dates, "_DRAWN_DATES", 20)
    monkeypatch.setattr(dates, "learn_dates", partial(dates.learn_dates, steps=2))
    printed = cli("demo", "--train")
    assert "fine-tuned for 2 steps" in printed.out and "of 25 inputs" in printed.out
    assert printed.err.count("first example: ") == 1
    assert "validation loss" in printed.err and "nothing to validate on" not in printed.err
    assert {line.partition(":")[0] for line in printed.err.splitlines() if "%|" in line} == {"fine-tuning"}
