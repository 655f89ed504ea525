"""Applies a run's choice between coded and spelled text, and helps the user to make it."""

import random
import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from statistics import fmean

import regex
from transformers import PreTrainedTokenizerBase

from myt5_hf.codec.codec import Codec
from myt5_hf.data.columns import Example
from myt5_hf.errors import MyT5Error
from myt5_hf.scoring.metrics import UNSPACED
from myt5_hf.tokenizer.plain import codec_of

_SAMPLED_EXAMPLES = 1000
# These tasks' targets are spans of the input, although labels and `No Answer` hide that.
_COPYING_TASKS = ("ner", "qa_in_lang")
# A target is a copy if this share of it is in runs of characters that the input has too.
_RUN_CHARACTERS = 4
_COPIED_SHARE = 0.7
_COMPARED_TARGET_CHARACTERS = 300
_COMPARED_INPUT_CHARACTERS = 5000
# Targets are taken for class labels if there are this many different inputs for each.
_INPUTS_PER_CLASS_LABEL = 5
_SINGLE_WORD_SHARE = 0.75
_LONGEST_WORD_CHARACTERS = 40
# Without spaces only length tells a word from a sentence. A Han character counts as two letters.
_LONGEST_UNSPACED_WORD_LETTERS = 8
_LETTER = regex.compile(r"\p{L}")
_HAN = regex.compile(r"\p{Han}")
_SENTENCE_MARK = regex.compile(r"\p{Terminal_Punctuation}")
# Ours is `translate to de: `, and users write their own, such as `kor: ` or `<kor> `.
_LANGUAGE_PREFIX = re.compile(r"\A(?:[ -9;-~]{1,60}: |<[\w-]{1,20}>:? ?)")


def set_spelled(tokenizer: PreTrainedTokenizerBase, spelled: bool | None, model_name: str) -> None:
    """Makes the tokenizer spell or use codes. None leaves it as the checkpoint has it."""
    if spelled is None:
        return
    codec = codec_of(tokenizer)
    if codec and codec.maps.merge:
        tokenizer.spelled = spelled
        return
    if codec:
        reason = "has no codes: like ByT5, it already reads every word letter by letter"
    else:
        reason = "has a subword tokenizer, whose tokens are not MYTE codes that could be spelled out"
    if spelled:
        raise MyT5Error(f"--spelled is for MyT5 models, and {model_name} {reason}; leave the flag out")
    warnings.warn(f"--no-spelled changes nothing, as {model_name} {reason}", stacklevel=1)


class ExampleSample:
    """A random sample of the examples that go by, which stays small however many they are."""

    def __init__(self) -> None:
        self.examples: list[Example] = []
        self._rate = 1.0
        self._random = random.Random(0)

    def add(self, examples: Iterable[Example]) -> None:
        """Samples more examples, each with the same chance as all before it."""
        for example in examples:
            if self._random.random() < self._rate:
                self.examples.append(example)
            if len(self.examples) > _SAMPLED_EXAMPLES:
                # Halve the chance of past and future examples alike.
                self._rate /= 2
                self.examples = [kept for kept in self.examples if self._random.random() < 0.5]


def choice_lines(task: str, examples: Sequence[Example], codec: Codec | None) -> list[str]:
    """Writes the summary's lines on the lengths both ways, and suggests spelling if it may help."""
    if codec is None or not codec.maps.merge or not examples:
        return []
    lines = [f"tokens per example (the mean of {len(examples):,} examples):"]
    for name, spelled in (("coded", False), ("spelled", True)):
        encode = codec.with_spelled(spelled).encode
        inputs = fmean(len(encode(example.input)) + 1 for example in examples)
        targets = fmean(len(encode(example.target)) + 1 for example in examples)
        chosen = " (this run)" if spelled == codec.spelled else ""
        lines.append(f"  {name}: inputs {inputs:,.1f}, targets {targets:,.1f}{chosen}")
    if codec.spelled:
        return lines
    reason = reason_to_spell(task, examples)
    if reason:
        lines.append(f"Try --spelled: {reason}, and codes hide the letters that such a task needs.")
    return lines


def reason_to_spell(task: str, examples: Sequence[Example]) -> str | None:
    """Says why these examples need letters, or gives None if nothing suggests it."""
    if fmean(_is_single_word(example.input) for example in examples) >= _SINGLE_WORD_SHARE:
        return "the examples are single words"
    if task in _COPYING_TASKS or _mostly_copies(examples):
        return "the targets mostly copy the inputs"
    return None


def _is_single_word(text: str) -> bool:
    word = _LANGUAGE_PREFIX.sub("", text).strip()
    if len(word) > _LONGEST_WORD_CHARACTERS or len(word.split()) != 1:
        return False
    word = unicodedata.normalize("NFC", word)
    letters = len(_LETTER.findall(word))
    if not UNSPACED.search(word):
        return letters > 0
    is_short = letters + len(_HAN.findall(word)) <= _LONGEST_UNSPACED_WORD_LETTERS
    return is_short and not _SENTENCE_MARK.search(word)


def _mostly_copies(examples: Sequence[Example]) -> bool:
    inputs = {example.input for example in examples}
    targets = {example.target for example in examples}
    if len(targets) * _INPUTS_PER_CLASS_LABEL <= len(inputs):
        return False  # a long input holds the letters of a class label by chance
    return fmean(map(_is_copy, examples)) > 0.5


def _is_copy(example: Example) -> bool:
    source = _bare_letters(example.input[:_COMPARED_INPUT_CHARACTERS])
    target = _bare_letters(example.target[:_COMPARED_TARGET_CHARACTERS])
    size = min(_RUN_CHARACTERS, len(target))
    covered: set[int] = set()
    for start in range(len(target) - size + 1):
        if target[start : start + size] in source:
            covered.update(range(start, start + size))
    return len(covered) > _COPIED_SHARE * len(target)


def _bare_letters(text: str) -> str:
    """The text without case and accents, as restoring those is copying too."""
    parts = unicodedata.normalize("NFD", text.casefold())
    return "".join(part for part in parts if not unicodedata.combining(part))
