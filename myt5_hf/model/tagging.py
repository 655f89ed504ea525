"""The token-classification pipeline for MYTE.

transformers' own pipeline forms words from the tokens' text, and MYTE's tokens are bytes, which
have none. This one finds the words in the input, and maps tokens to them by their offsets.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import regex
from numpy.typing import NDArray
from transformers.pipelines import token_classification
from transformers.pipelines.token_classification import AggregationStrategy

from myt5_hf.languages import UNSPACED_SCRIPTS

_Span = tuple[int, int]

# In a script without spaces, each grapheme counts as a word. Unicode's line-breaking classes add
# Bopomofo, Tangut and full-width letters, and take out marks such as 々, which begin no word.
_BREAKS_ANYWHERE = r"\p{Line_Break=ID}\p{Line_Break=CJ}"
_NO_BREAK_BEFORE = r"\p{Line_Break=NS}\p{Line_Break=CM}\p{Line_Break=AL}"
_UNSPACED = rf"[[{UNSPACED_SCRIPTS}{_BREAKS_ANYWHERE}]--[{_NO_BREAK_BEFORE}]]"
_LETTERS = rf"[\w--{_UNSPACED}]+"
# What holds "don't", "well-known" and "3.14" together.
_JOINER = r"(?:['’-]|(?<=\d)[.,:](?=\d))"
_WORD = regex.compile(rf"{_LETTERS}(?:{_JOINER}{_LETTERS})*|(?=\S)\X", regex.V1)


@dataclass(slots=True)
class _Token:
    """A token's place in its window and in the text, and the probability of each label."""

    position: int
    start: int
    end: int
    word: int | None
    scores: NDArray[np.float32]


class TokenClassificationPipeline(token_classification.TokenClassificationPipeline):
    """Tags text, and gives as each result's `word` the input's own text from `start` to `end`.

    A model whose tokenizer has `add_prefix_space` was trained on words that were encoded one by
    one, so it is given a text in that way too.
    """

    def __new__(cls, *args: object, **kwargs: object) -> Any:
        """Gives transformers' own pipeline for any tokenizer but ours."""
        from myt5_hf.tokenizer.tokenizer import MyT5Tokenizer

        if "model" in kwargs and not isinstance(kwargs.get("tokenizer"), MyT5Tokenizer):
            return token_classification.TokenClassificationPipeline(*args, **kwargs)
        return super().__new__(cls)

    def _sanitize_parameters(self, **options: object) -> tuple[dict[str, object], ...]:
        for_preprocess, for_forward, for_postprocess = super()._sanitize_parameters(**options)
        if options.get("stride") is not None:
            for_postprocess["stride"] = options["stride"]
        return for_preprocess, for_forward, for_postprocess

    def preprocess(
        self,
        sentence: str | list[str],
        offset_mapping: list[_Span] | None = None,
        **options: Any,
    ) -> Iterator[dict[str, Any]]:
        """Yields the model's inputs for each window of a text."""
        options["tokenizer_params"] = options.get("tokenizer_params", {}) | {"divide_offsets": True}
        is_whole_text = isinstance(sentence, str) and not options.get("is_split_into_words")
        words = []
        if is_whole_text and self.tokenizer.add_prefix_space and not offset_mapping:
            words = list(_WORD.finditer(sentence))
        if not words:
            yield from super().preprocess(sentence, offset_mapping, **options)
            return

        options |= {"is_split_into_words": True, "delimiter": " "}
        for inputs in super().preprocess([word[0] for word in words], **options):
            # The parent describes the words joined by spaces. We want the text as it was given.
            inputs["word_to_chars_map"] = [word.span() for word in words]
            if inputs["sentence"]:  # only the first window carries it
                inputs["sentence"] = sentence
            yield inputs

    def postprocess(
        self,
        all_outputs: list[dict[str, Any]],
        aggregation_strategy: AggregationStrategy = AggregationStrategy.NONE,
        ignore_labels: list[str] | None = None,
        stride: int = 0,
    ) -> list[dict[str, Any]]:
        """Turns the model's outputs for all windows of a text into its entities."""
        if ignore_labels is None:
            ignore_labels = ["O"]
        sentence = all_outputs[0]["sentence"]
        given_words = all_outputs[0].get("word_to_chars_map")
        tokens = _join_windows(all_outputs, given_words, stride)
        word_spans = given_words or [word.span() for word in _WORD.finditer(sentence)]
        word_starts = {start for start, _ in word_spans}
        pieces = list(_pieces(tokens, sentence, word_starts))
        if not pieces:
            return []

        entities = []
        for entity in self.aggregate(pieces, aggregation_strategy):
            label = entity.get("entity", entity.get("entity_group"))
            if label not in ignore_labels:
                entities.append(entity | {"word": sentence[entity["start"] : entity["end"]]})
        return entities


def _join_windows(outputs: list[dict[str, Any]], words: list[_Span] | None, stride: int) -> list[_Token]:
    """The tokens of a whole text.

    Windows are cut at any byte, so they are joined in the middle of their overlap before words
    are formed.
    """
    dropped_at_end = stride // 2
    dropped_at_start = stride - dropped_at_end
    tokens = _window_tokens(outputs[0], words)
    for output in outputs[1:]:
        del tokens[len(tokens) - dropped_at_end :]
        tokens += _window_tokens(output, words)[dropped_at_start:]
    return tokens


def _window_tokens(output: dict[str, Any], words: list[_Span] | None) -> list[_Token]:
    """The tokens of one window, without the special ones."""
    scores = output["logits"][0].float().softmax(-1).numpy()
    is_text = output["special_tokens_mask"][0] == 0
    tokens = []
    for position in is_text.nonzero().flatten().tolist():
        start, end = map(int, output["offset_mapping"][0][position])
        word = None
        if words and output["word_ids"][position] is not None:
            word = output["word_ids"][position]
            word_start, _ = words[word]  # the offsets of split text count from their word
            start += word_start
            end += word_start
        tokens.append(_Token(position, start, end, word, scores[position]))
    return tokens


def _pieces(tokens: list[_Token], sentence: str, word_starts: set[int]) -> Iterator[dict[str, Any]]:
    """The tokens that have text, without their spaces, in the form that `aggregate` takes."""
    first_of_word = None
    for token in tokens:
        if first_of_word is None or token.word is None or token.word != first_of_word.word:
            first_of_word = token
        text = sentence[token.start : token.end]
        stripped = text.strip()
        if not stripped:
            continue
        start = token.start + text.index(stripped)
        starts_word = start in word_starts
        # Training labels a word's first token, even where that is the space before it.
        labelled = first_of_word if starts_word else token
        yield {
            "word": stripped,
            "scores": labelled.scores,
            "start": start,
            "end": start + len(stripped),
            "index": token.position,
            "is_subword": not starts_word,
        }


def register(pipelines: ModuleType) -> None:
    """Puts our pipeline in the place of transformers' own, but not of another library's."""
    # `register_pipeline` would log a warning, and have this file saved as remote code.
    task = pipelines.PIPELINE_REGISTRY.supported_tasks["token-classification"]
    origin = str(getattr(task["impl"], "__module__", task["impl"]))
    if origin.startswith("transformers."):
        task["impl"] = TokenClassificationPipeline


# This must stay last: see `myt5_hf.registration`.
register(import_module("transformers.pipelines"))
