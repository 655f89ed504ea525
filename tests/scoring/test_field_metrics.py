"""The metrics of correction, translation and classification, against the libraries that their fields use."""

import random

import jiwer
import numpy as np
import pytest
import sacrebleu
from samples import ALL_SENTENCES

import myt5_hf
from myt5_hf import MyT5Error
from myt5_hf.data.tasks import Answers
from myt5_hf.scoring.evaluate_modules import load_metric
from myt5_hf.scoring.intervals import resampled_counts
from myt5_hf.scoring.metrics import METRICS, choose_metric
from myt5_hf.scoring.worst_examples import marked, worst, wrong_examples


def damaged(texts, seed):
    generator = random.Random(seed)
    changes = (lambda c: c,) * 20 + (lambda c: "", lambda c: c + " x", str.upper)
    return [" ".join("".join(generator.choice(changes)(c) for c in text).split()) for text in texts]


PREDICTIONS = damaged(ALL_SENTENCES, 0)
SECOND_REFERENCES = damaged(ALL_SENTENCES, 1)
SACREBLEU = {"chrf": sacrebleu.CHRF, "chrf++": lambda: sacrebleu.CHRF(word_order=2), "bleu": sacrebleu.BLEU}


@pytest.mark.parametrize("name", SACREBLEU)
@pytest.mark.parametrize("second", [None, SECOND_REFERENCES, [None, *SECOND_REFERENCES[1:]]])
def test_scores_and_signatures_are_sacrebleus(name, second):
    streams = [ALL_SENTENCES, second] if second else [ALL_SENTENCES]
    targets = [Answers.of(list(filter(None, texts))) for texts in zip(*streams, strict=True)]
    theirs = SACREBLEU[name]()
    assert METRICS[name].score(PREDICTIONS, targets) == pytest.approx(theirs.corpus_score(PREDICTIONS, streams).score)
    assert str(theirs.get_signature()).replace("version:", "sacrebleu:") in METRICS[name].signature(targets)


@pytest.mark.parametrize("name", ["cer", "wer"])
def test_error_rates_are_jiwers_over_the_whole_set(name):
    expected = 100 * getattr(jiwer, name)(list(ALL_SENTENCES), PREDICTIONS)
    assert expected > 5 and METRICS[name].score(PREDICTIONS, ALL_SENTENCES) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "predictions", "targets", "score"),
    [
        ("cer", ["ra in fell"], ["rain fell"], 100 / 9),
        ("cer", ["ab ", "xyzxyz"], ["ab", "a"], 700 / 3),
        ("cer", ["abc"], [""], 300),
        ("cer", [""], [""], 0),
        ("cer", ["abcd"], [["x", "abc", "abcde"]], 20),
        ("wer", ["k a t͡ʃ", "a"], ["k aː t͡ʃ", "b a"], 40),
        ("wer", ["one\ntwo"], ["one two"], 0),
        ("exact_match", ["b", "c"], [["a", "b"], ["a", "b"]], 50),
        ("span_f1", ["", "PER: Amina"], [["LOC: Kano", ""], ["LOC: Amina", "PER: Amina"]], 100),
        ("macro_f1", ["good"] * 4, ["good", "bad", "neutral", "good"], 200 / 9),
        ("macro_f1", ["b", "a"], [["a", "b"], "a"], 100),
    ],
)
def test_scores(name, predictions, targets, score):
    targets = [target if isinstance(target, str) else Answers.of(target) for target in targets]
    assert METRICS[name].score(predictions, targets) == pytest.approx(score)


@pytest.mark.slow
def test_macro_f1_is_scikit_learns_in_every_resample():
    from sklearn.metrics import f1_score

    generator = random.Random(0)
    targets = generator.choices(["good", "bad", "neutral", "rare"], [9, 6, 3, 1], k=30)
    predictions = [generator.choice([target, target, "good", "invented"]) for target in targets]
    scorer = METRICS["macro_f1"].scorer(predictions, targets)
    for counts in [np.ones(30, int), *resampled_counts(30, 20)]:
        expected = f1_score(np.repeat(targets, counts), np.repeat(predictions, counts), average="macro")
        assert scorer(counts) == pytest.approx(100 * expected)
    with pytest.warns(UserWarning, match="such as 'invented', are in no target"):
        METRICS["macro_f1"].report(predictions, targets)


@pytest.mark.parametrize(("name", "better"), [("wer", "cer"), ("bleu", "chrf"), ("chrf++", "chrf")])
def test_metrics_of_words_warn_where_there_are_no_spaces(name, better):
    with pytest.warns(UserWarning, match=f"use --metric {better}"):
        METRICS[name].report(["今天下雨"], ["今天下雪"], 1)


def test_an_unknown_metric_is_refused():
    with pytest.raises(MyT5Error, match=r"no metric 'rouge'; the metrics are .*cer"):
        choose_metric("pairs", "rouge")


@pytest.mark.slow
@pytest.mark.parametrize("name", METRICS)
def test_each_loads_in_evaluate_and_takes_several_references(name):
    predictions = ["PER: she goes home now", "LOC: it rains a lot"]
    references = [predictions[0], ["LOC: it rained", predictions[1]]]
    perfect = 0 if METRICS[name].lower_is_better else 100
    module = load_metric(name)
    assert module.compute(predictions=predictions, references=references)["score"] == pytest.approx(perfect)
    module.add(prediction=predictions[0], reference=references[0])
    module.add(predictions=predictions[1], references=references[1])
    assert module.compute()["score"] == pytest.approx(perfect)


def test_a_system_does_not_differ_from_itself():
    result = METRICS["cer"].comparison(PREDICTIONS, PREDICTIONS, ALL_SENTENCES)
    assert (result["difference"], result["difference_interval"], result["p_value"]) == (0, [0, 0], 1)


def test_the_paired_test_agrees_with_the_sign_test():
    from scipy.stats import binomtest

    # Both are right on 200 examples and wrong on 100. Only the first is right on 60, and only the second on 40.
    first = ["y"] * 200 + ["n"] * 100 + ["y"] * 60 + ["n"] * 40
    second = ["y"] * 200 + ["n"] * 100 + ["n"] * 60 + ["y"] * 40
    result = METRICS["exact_match"].comparison(first, second, ["y"] * 400, 5000)
    assert result["difference"] == pytest.approx(5)
    assert result["p_value"] == pytest.approx(binomtest(60, 100).pvalue, abs=0.015)
    assert result["difference_interval"] == pytest.approx([5 - 4.9, 5 + 4.9], abs=0.4)
    swapped = METRICS["exact_match"].comparison(second, first, ["y"] * 400, 5000)
    assert (swapped["difference"], swapped["p_value"]) == (pytest.approx(-5), result["p_value"])


@pytest.mark.parametrize(
    ("target", "prediction", "expected"),
    [
        ("rain fell", "ra in fel", "ra{+ +}in fe[-l-]l"),
        ("cafe\u0301", "cafe", "caf[-e\u0301-]{+e+}"),
        ("", "a", "{+a+}"),
    ],
)
def test_differences_are_marked_by_whole_letters(target, prediction, expected):
    assert marked(target, prediction).replace("l[-l-]", "[-l-]l") == expected


def test_the_worst_examples_come_first_with_their_closest_reference():
    targets = ["one", Answers.of(["2", "two"]), Answers.of(["3", "three"]), "four"]
    wrong = wrong_examples("abcd", ["one", "two", "threw", "x"], targets)
    assert [(e["example"], e["edits"], e["target"]) for e in worst(wrong, 9)] == [(4, 4, "four"), (3, 1, "three")]
    assert [example["input"] for example in worst(wrong, 1)] == ["d"]


@pytest.mark.parametrize(
    ("wins", "losses", "ties"), [(1, 0, 0), (3, 0, 0), (5, 0, 500), (6, 0, 0), (7, 2, 3), (14, 5, 1)]
)
def test_few_differences_are_no_more_significant_than_by_the_sign_test(wins, losses, ties):
    from scipy.stats import binomtest

    predictions = ["a"] * wins + ["b"] * losses + ["a"] * ties
    others = ["b"] * wins + ["a"] * losses + ["a"] * ties
    result = myt5_hf.score(predictions, ["a"] * len(others), against=others, metric="exact_match")
    assert result.p_value == pytest.approx(binomtest(wins, wins + losses).pvalue, rel=0.25)
