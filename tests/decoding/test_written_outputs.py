"""What `myt5 generate` writes, `myt5 score` reads back exactly, or the user is told to use `--json`."""

import json

import pytest
from samples import write_json_lines

from myt5_hf.decoding.settings import Hypothesis
from myt5_hf.decoding.torch_batches import BatchRunner

ON_ONE_LINE = ["C:\\new\\table", "one\ttwo", "", " lead and trail ", '{"intent": "alarm"}', '"quoted"', "\\g dog", ""]
WITH_CONTROLS = ["red kite\nblue sky", "a\rb", "bell\a"]


@pytest.fixture
def round_trip(cli, checkpoint, tmp_path, monkeypatch):
    """Generates with a model that repeats its input, and scores that. Returns both commands' output."""
    monkeypatch.setattr(BatchRunner, "for_tokenizer", lambda *_: lambda rows, _: [[Hypothesis(r, -1)] for r in rows])

    def run(texts, name, *flags, scored=True):
        data = write_json_lines(tmp_path / "test.jsonl", [{"input": text, "target": text} for text in texts])
        generated = cli("generate", checkpoint, "-i", data, "-o", tmp_path / name, *flags)
        arguments = ["score", "--task", "semantic_parsing", "--gold", data, "--predictions", tmp_path / name, "--json"]
        return generated, cli(*arguments) if scored else arguments

    return run


@pytest.mark.parametrize(
    ("texts", "name", "flags"),
    [
        (ON_ONE_LINE, "out.txt", []),
        (ON_ONE_LINE + WITH_CONTROLS, "out.jsonl", ["--json"]),
        (ON_ONE_LINE + WITH_CONTROLS, "out.txt", ["--json"]),
        (ON_ONE_LINE + WITH_CONTROLS, "out", ["--json", "--scores"]),
    ],
)
def test_a_perfect_model_scores_100(round_trip, texts, name, flags):
    generated, scored = round_trip(texts, name, *flags)
    assert json.loads(scored.out)["score"] == 100
    assert "warning" not in generated.err + scored.err


def test_both_commands_say_that_plain_text_cannot_hold_line_ends(round_trip):
    for said in round_trip(ON_ONE_LINE + WITH_CONTROLS, "out.txt"):
        assert "in 3 of the" in said.err and "--json" in said.err


@pytest.mark.parametrize(
    ("texts", "name"),
    [
        (["a, b", "c, d"], "out.csv"),
        (["a"], "out.jsonl"),
        (["\ufeffa"], "out.txt"),
        (['{"prediction": "a"}'], "out.txt"),
    ],
)
def test_a_file_that_would_be_read_in_another_way_gets_a_warning(round_trip, texts, name):
    generated, _ = round_trip(texts, name, scored=False)
    assert "pass --json" in generated.err


def test_escapes_in_a_pipe_get_a_warning(round_trip, cli, checkpoint):
    assert "pass --json" in cli("generate", checkpoint, "a\tb").err
    assert "pass --json" not in cli("generate", checkpoint, "a\\tb").err


def test_lines_with_scores_are_not_taken_for_predictions(round_trip, cli):
    _, arguments = round_trip(["a"], "out.txt", "--scores", scored=False)
    cli(*arguments, fails="has scores beside its predictions")
