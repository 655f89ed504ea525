"""An output's probability is the model's own, as transformers computes it, whatever search found the output."""

import json
import math
import pickle

import pytest
import torch
from samples import LEARNED, model_and_tokenizer, write_json_lines

import myt5_hf
from myt5_hf import MyT5Error, generate, log_probabilities
from myt5_hf.scoring.confidence import Judged, confidence
from myt5_hf.scoring.metrics import METRICS

INPUTS = [*LEARNED, "Good evening"]


@pytest.fixture(scope="module")
def loaded(learned):
    return model_and_tokenizer(learned)


def by_transformers(model, tokenizer, text, output):
    labels = tokenizer(output, return_tensors="pt").input_ids
    with torch.no_grad():
        return -model(**tokenizer(text, return_tensors="pt"), labels=labels).loss.item() * labels.shape[1]


def test_given_outputs_get_the_figures_of_transformers(loaded):
    outputs = ["Dzień dobry", "", "international " * 60, "Witaj"]
    expected = [by_transformers(*loaded, *pair) for pair in zip(INPUTS, outputs, strict=True)]
    assert log_probabilities(*loaded, INPUTS, outputs) == pytest.approx(expected, rel=1e-4, abs=1e-3)
    assert log_probabilities(*loaded, INPUTS, outputs, batch_size=1) == pytest.approx(expected, rel=1e-4, abs=1e-3)


def test_a_subword_model_too(real_model):
    loaded = model_and_tokenizer(real_model("google-t5/t5-small"))
    text = "translate English to German: The house"
    (best,) = generate(*loaded, text, word_scores=True)
    assert best.log_probability == pytest.approx(by_transformers(*loaded, text, best.text), abs=1e-3)
    assert [word.text for word in best.words] == ["Das", "Haus"]


def test_an_export_agrees_with_its_model(loaded, exported):
    pairs = list(LEARNED), list(LEARNED.values())
    expected = log_probabilities(*loaded, *pairs)
    assert log_probabilities(*model_and_tokenizer(exported), *pairs) == pytest.approx(expected, abs=0.2)
    found = generate(*model_and_tokenizer(exported), pairs[0], with_scores=True)
    assert [best.log_probability for (best,) in found] == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize(
    "search",
    [
        {},
        {"num_beams": 3, "length_penalty": 2.0},
        {"do_sample": True, "temperature": 0.2},
        {"repetition_penalty": 1.1},
        {"choices": [*LEARNED.values(), "no"]},
    ],
)
def test_every_search_gives_the_sum_over_the_tokens(loaded, search):
    torch.manual_seed(0)
    for text, (best,) in zip(LEARNED, generate(*loaded, list(LEARNED), with_scores=True, **search), strict=True):
        assert best.log_probability == pytest.approx(by_transformers(*loaded, text, best.text), abs=1e-3)


def test_the_words_probabilities_multiply_to_the_outputs(loaded):
    (best,) = generate(*loaded, "Good morning", word_scores=True)
    assert [word.text for word in best.words] == ["Dzień", "dobry"]
    assert math.prod(word.probability for word in best.words) == pytest.approx(math.exp(best.log_probability))
    assert pickle.loads(pickle.dumps(best)).words == best.words


def test_the_doubtful_word_is_the_one_marked(loaded):
    (best,) = generate(*loaded, "Good morning", choices=["Dzień złoty"], word_scores=True)
    assert best.words[0].probability > 0.1 > 1e-4 > best.words[1].probability


def test_pieces_add_up(loaded):
    (whole,) = generate(*loaded, "Good morning\nHello", chunk=16, word_scores=True)
    parts = [best for (best,) in generate(*loaded, ["Good morning", "Hello"], word_scores=True)]
    assert [word.text for word in whole.words] == whole.text.split() == ["Dzień", "dobry", "Witaj"]
    assert whole.log_probability == pytest.approx(sum(part.log_probability for part in parts), abs=1e-3)


def test_what_cannot_be_scored_is_refused(loaded):
    with pytest.raises(MyT5Error, match="2 inputs and 1 outputs"):
        log_probabilities(*loaded, ["a", "b"], ["c"])
    with pytest.raises(MyT5Error, match="num_beams is for a search"):
        log_probabilities(*loaded, ["a"], ["c"], num_beams=2)


def test_the_command_writes_them_as_json(learned, loaded, cli):
    record = json.loads(cli("generate", learned, "Hello", "--scores", "--json").out)
    assert record["log_probability"] == pytest.approx(by_transformers(*loaded, "Hello", "Witaj"), abs=1e-3)
    assert record["log_probability"] < record["score"] < 0
    several = json.loads(cli("generate", learned, "Hello", "--word-scores", "-n", 2, "--num-beams", 2).out)
    assert several["candidate_log_probabilities"][1] < several["log_probability"]
    assert several["candidate_words"][0] == several["words"] != several["candidate_words"][1]
    (word,) = json.loads(cli("generate", learned, "Hello", "--word-scores").out)["words"]
    assert word == {"text": "Witaj", "probability": pytest.approx(math.exp(record["log_probability"]))}


def test_confidence_ranks_within_each_language_and_compares_with_the_truth():
    def outputs(*pairs):
        return [Judged(math.log(stated), "right" if is_right else "wrong", "right") for stated, is_right in pairs]

    languages = {"a": outputs((0.2, False), (1.0, True)), "b": outputs((0.25, True), (0.95, False))}
    found = confidence(METRICS["exact_match"], languages)
    assert found["surest"][0] == {"percentage": 50, "score": 50}
    assert (found["stated"], found["observed"]) == (pytest.approx(60), 50)
    assert [(row["examples"], row["stated"], row["observed"]) for row in found["bins"]] == [
        (2, pytest.approx(22.5), 50),
        (2, pytest.approx(97.5), 50),
    ]


def test_evaluate_and_report_show_the_confidence(learned, cli, tmp_path):
    rows = [{"input": text, "target": LEARNED.get(text, "?")} for text in ["Hello", "Thank you", "xyz zy", "1 2 3"]]
    data = write_json_lines(tmp_path / "test.jsonl", rows)
    result = myt5_hf.evaluate(learned, data, metric="exact_match", confidence=True)
    assert [(row.percentage, row.score) for row in result.confidence.surest] == [
        (50, 100),
        (80, 50),
        (90, 50),
        (100, 50),
    ]
    assert result.confidence.observed == 50

    out = cli("evaluate", "--model", learned, "--data", data, "--confidence", "-o", tmp_path / "result.json").out
    assert "to be exactly right, and 50.0% are" in out
    cli("report", tmp_path / "result.json", "-o", tmp_path / "page")
    assert (tmp_path / "page/confidence.png").read_bytes().startswith(b"\x89PNG")
