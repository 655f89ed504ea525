"""What a subword tokenizer loses of a task."""

import warnings

import pytest
import transformers

from myt5_hf.data.columns import Example
from myt5_hf.data.tasks import Answers
from myt5_hf.scoring.unknown_tokens import UnknownCounter, count_unknown


@pytest.fixture(scope="module")
def latin():
    """A T5 tokenizer that knows only the letters a to z."""
    pieces = ["<pad>", "</s>", "<unk>", *"▁abcdefghijklmnopqrstuvwxyz"]
    return transformers.T5Tokenizer(vocab=[(piece, -1.0) for piece in pieces], extra_ids=0)


def test_the_best_score_is_a_mean_over_languages(latin):
    examples = {
        "yo": [Example("thanks", "ẹ ṣe"), Example("ọmọ", "child"), Example("one", "ọkan"), Example("x", "ọ")],
        "en": [Example("yes", "yes")],
    }
    counts = count_unknown(latin, "semantic_parsing", examples)
    assert (counts.examples, counts.inputs, counts.targets, counts.best_score) == (5, 1, 3, 62.5)
    with pytest.warns(UserWarning, match="1 inputs and 3 targets of 5 test examples; .* is 62.5"):
        counts.warn("test")


def test_any_accepted_answer_may_be_written(latin):
    examples = {"yo": [Example("who", Answers.of(["ọmọ", "child"]))]}
    counts = count_unknown(latin, "qa_in_lang", examples)
    assert (counts.targets, counts.best_score) == (1, 100)


def test_chunks_are_all_counted_although_only_the_first_are_scored(latin):
    counter = UnknownCounter(latin, "semantic_parsing", most_scored=2)
    for target in ("a", "ọ", "ọ", "ọ"):
        counter.add("yo", [Example("a", target)])
    assert (counter.counts().targets, counter.counts().best_score) == (3, 50)
    assert counter.counts().line().endswith("is 50.0, estimated from 2 of them")


def test_nothing_is_said_if_nothing_is_lost(latin, tok):
    assert count_unknown(tok, "pairs", {"yo": [Example("ọmọ", "ọmọ")]}) is None
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        count_unknown(latin, "pairs", {"en": [Example("a cat", "a dog")]}).warn()
