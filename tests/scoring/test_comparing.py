"""`score` and `evaluate` with a chosen metric, several references, a second system, and the worst examples."""

import json
import shutil

import pytest
from samples import LEARNED, write_json_lines

from myt5_hf import MyT5Error, evaluate, score

# Model-written.
FILES = {
    "gold.tsv": "theferry leavesat noon\tthe ferry leaves at noon\nra in fell\train fell\n",
    "copy.txt": "theferry leavesat noon\nra in fell\n",
    "right.txt": "the ferry leaves at noon\nrain fell\n",
    "dev.ref0": "she goes home\nit rained heavily\n",
    "dev.ref1": "she went home\nit rains a lot\n",
    "mixed.txt": "she goes home\nit rains a lot\n",
    "short.txt": "she goes home\n",
}


@pytest.fixture
def scored(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    return lambda words: json.loads(cli("score", *words.split(), "--json").out)


def test_a_copy_is_told_from_a_correction(cli, scored):
    by_chrf = cli("score", "--gold", "gold.tsv", "--predictions", "copy.txt").out
    assert "no better than copying each input unchanged, which scores 100.00" in by_chrf and "--metric cer" in by_chrf
    copy = scored("--gold gold.tsv --predictions copy.txt --metric cer")
    assert copy["score"] == copy["copy_score"] == pytest.approx(300 / 33)
    assert copy["signature"].startswith("cer|") and copy["interval"][0] < copy["score"] < copy["interval"][1]
    assert "copying" not in cli("score", "--gold", "gold.tsv", "--predictions", "right.txt", "--metric", "cer").out


def test_inputs_come_from_the_gold_or_from_a_file(cli, scored):
    assert "copy_score" not in scored("--gold right.txt --predictions right.txt")
    assert scored("--gold right.txt --predictions right.txt --inputs copy.txt --metric wer")["copy_score"] == 600 / 7
    arguments = ["--gold", "right.txt", "--predictions", "right.txt", "--inputs", "short.txt"]
    cli("score", *arguments, fails="short.txt has 1 inputs, but right.txt has 2 targets")


def test_every_gold_file_is_a_reference(cli, scored):
    result = scored("--gold dev.ref0 --gold dev.ref1 --predictions mixed.txt")
    assert result["score"] == 100 and "nrefs:2" in result["signature"]
    assert scored("--gold dev.ref1 --predictions mixed.txt")["score"] < 90
    arguments = ["--gold", "dev.ref0", "--gold", "short.txt", "--predictions", "mixed.txt"]
    cli("score", *arguments, fails="short.txt has 1 targets, but dev.ref0 has 2")


def test_references_of_other_inputs_are_refused(tmp_path):
    files = [write_json_lines(tmp_path / f"{text}.jsonl", [{"input": text, "target": "x"}]) for text in ("one", "two")]
    with pytest.raises(MyT5Error, match="have different inputs"):
        score(["x"], files)


def test_references_in_python_are_lists():
    assert score(["b", "c"], [["a", "b"], "c"], metric="exact_match").score == 100
    mistakes = ((("input", "target"), "is a pair"), ([], "empty list"), (3, "not a string"), ([3], "not a string"))
    for target, mistake in mistakes:
        with pytest.raises(MyT5Error, match=mistake):
            score(["b"], [target])


def test_two_systems_are_compared_in_the_metrics_direction(cli, scored, tmp_path):
    result = scored("--gold gold.tsv --predictions right.txt --against copy.txt --metric cer")
    assert result["difference"] == -result["against_score"] == pytest.approx(-300 / 33)
    assert result["difference_interval"][1] < 0 and result["p_value"] == 0.5  # two examples prove nothing
    for name in ("gold.tsv", "right.txt", "copy.txt"):
        (tmp_path / name).write_text((tmp_path / name).read_text() * 5)
    common = ["--gold", "gold.tsv", "--metric", "cer", "--against", "copy.txt", "--predictions"]
    assert "better than copy.txt" in cli("score", *common, "right.txt").out
    assert "p = 1). The difference may be due to chance" in cli("score", *common, "copy.txt").out
    arguments = ["--gold", "gold.tsv", "--predictions", "right.txt", "--against", "short.txt"]
    cli("score", *arguments, fails="short.txt has 1 predictions")


@pytest.mark.slow
def test_evaluate_takes_a_metric_and_shows_the_worst_examples(cli, learned, tmp_path):
    rows = [{"input": "Hello", "target": target} for target in ("Witaj", "Witam", "Hel\x1blo")]
    data = write_json_lines(tmp_path / "test.jsonl", rows)
    result = evaluate(learned, data, task="pairs", metric="cer", errors=5)
    assert (result.metric, result.score, result.copy_score) == ("cer", 700 / 16, 1100 / 16)
    assert [(error.example, error.edits) for error in result.errors] == [(3, 6), (2, 1)]
    assert result.errors[1].difference == "Wita[-m-]{+j+}"
    printed = cli("evaluate", "--model", learned, "--data", data, "--task", "pairs", "--errors", 1).out
    assert "example 3" in printed and "example 2" not in printed and "\x1b" not in printed


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:this checkpoint records no", "ignore:.* cut at the limit")
def test_evaluate_takes_the_recorded_metric_and_copies_inputs_without_their_prefix(learned, tmp_path):
    folder = shutil.copytree(learned, tmp_path / "model")
    config = json.loads((folder / "config.json").read_text())
    config["myt5_hf"]["finetuning"] = {"task": "translation", "metric": "wer"}
    (folder / "config.json").write_text(json.dumps(config))
    data = {"pl": [(text, text) for text in LEARNED]}
    result = evaluate(folder, data, generation={"max_new_tokens": 20})
    assert (result.metric, result.copy_score) == ("wer", 0)
    assert evaluate(folder, data, task="pairs").metric == "chrf"


@pytest.mark.parametrize(
    ("files", "warning"),
    [
        ({"gold.txt": "chat\tʃ a\neau\to\n"}, "a tab"),
        ({"de-en.txt": "haus house\nhund dog\n"}, "two words"),
        ({"dev.src": "she go\nit rain\n", "dev.ref0": "she goes\nit rains\n"}, "named like inputs"),
    ],
)
def test_gold_that_holds_more_or_less_than_targets_gets_a_warning(tmp_path, files, warning):
    for name, text in files.items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    with pytest.warns(UserWarning, match=warning):
        score(["a", "b"], tmp_path / next(iter(files)))


def test_predictions_that_repeat_their_inputs_get_a_warning(tmp_path):
    (tmp_path / "out.txt").write_text("chat\tʃ a\neau\to\n", encoding="utf-8")
    with pytest.warns(UserWarning, match="cut -f2"):
        score(tmp_path / "out.txt", ["ʃ a", "o"])


def test_a_difference_that_comes_from_the_unicode_form_gets_a_warning():
    with pytest.warns(UserWarning, match=r"NFKC.*\+0\.00"):
        result = score(["é"], ["é"], against=["e\u0301"], metric="exact_match")
    assert result.difference == 100
