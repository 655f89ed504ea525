"""The metrics against tables of expected scores, sacrebleu and XTREME-UP's scorer."""

import json

import pytest
import sacrebleu
from samples import ALL_SENTENCES, write_json_lines

from myt5_hf.data.tasks import METRIC_OF_TASK
from myt5_hf.scoring.evaluate_modules import load_metric
from myt5_hf.scoring.metrics import METRICS, lacks_spaces


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "predictions", "targets", "score"),
    [
        ("qa_in_lang", ["the Blue nile!", "", "1961"], ["Blue Nile", "the", "mwaka wa 1961"], 50),
        ("ner", ["LOC:Kano $$ PER: amina $$ x", "DATE: 10:30"], ["PER: Amina $$ LOC: Kano $$ LOC: Kano", ""], 40),
        ("ner", [""], [""], 0),
        ("semantic_parsing", ["[A ]", "[A]"], ["[A ]", "[A ]"], 50),
        ("translation", ["Zug", ""], ["Zug", ""], 100),
    ],
)
def test_scores(cli, tmp_path, task, predictions, targets, score):
    gold = write_json_lines(tmp_path / "gold.jsonl", [{"target": text} for text in targets])
    guesses = write_json_lines(tmp_path / "predictions.jsonl", [{"prediction": text} for text in predictions])
    result = json.loads(cli("score", "--task", task, "--gold", gold, "--predictions", guesses, "--json").out)
    assert result["score"] == pytest.approx(score)
    assert result["interval"][0] <= score <= result["interval"][1]
    assert result["signature"].startswith(METRIC_OF_TASK[task])
    assert load_metric(task).compute(predictions=predictions, references=targets) == {"score": pytest.approx(score)}
    write_json_lines(guesses, [{"prediction": ""}] * 5)
    cli("score", "--task", task, "--gold", gold, "--predictions", guesses, fails="has 5 predictions, but")


def test_chrf_is_sacrebleus():
    predictions = [text[3:] for text in ALL_SENTENCES]
    expected = sacrebleu.corpus_chrf(predictions, [ALL_SENTENCES]).score
    assert METRICS["chrf"].score(predictions, ALL_SENTENCES) == pytest.approx(expected)


@pytest.mark.slow
def test_xtreme_ups_own_values(reference):
    for case in json.loads((reference / "tasks/scorer_cases.json").read_text(encoding="utf-8")):
        result = load_metric(case["task"]).compute(predictions=case["predictions"], references=case["targets"])
        assert result["score"] == pytest.approx(case["score"], abs=1e-5)


@pytest.mark.parametrize(
    ("target", "unspaced"), [("北京", True), ("ภาษาไทย", True), ("བོད་སྐད", True), ("서울", False), ("Kano", False)]
)
def test_scripts_without_spaces(target, unspaced):
    assert lacks_spaces([target]) == unspaced
