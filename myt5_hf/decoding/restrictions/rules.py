"""The texts that an output may be, as automata over characters."""

import unicodedata
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple, Protocol

import regex

from myt5_hf.data.corruptions import MARK, in_lower_case, unmarked
from myt5_hf.data.tasks import ENTITY_SEPARATOR
from myt5_hf.decoding.restrictions.trie import Node

Span = tuple[int, int]
# Any one of these characters, and the state after it.
Step = tuple[str, Hashable]

# These limits make every output end. A Burmese or Hebrew letter can have five marks.
_MOST_MARKS = 6
_MOST_NEW_PUNCTUATION = 4
_PUNCTUATION = regex.compile(r"\p{P}")
_SPACE = regex.compile(r"[^\S\r\n]")
_GRAPHEME = regex.compile(r"\X\p{M}*")
_IDEOGRAPH_OR_SYLLABLE = regex.compile(r"[\p{Ideographic}\p{Hangul}]")
# Later planes have no letters with case or marks, and no punctuation.
_LAST_VARIED_CHARACTER = 0x1FFFF


class TextRule(Protocol):
    """A set of texts. From every state, some steps must lead to an end."""

    @property
    def start(self) -> Hashable:
        """The state before the first character."""

    @property
    def longest(self) -> int:
        """No text has more characters."""

    def steps(self, state: Any) -> Iterable[Step]:
        """The ways to go on."""

    def may_end(self, state: Any) -> bool:
        """Whether the characters so far are a whole text."""


class OneOf:
    """The texts of a sorted list."""

    def __init__(self, texts: Sequence[str]) -> None:
        self.start = Node(texts)
        self.longest = max(map(len, texts))

    def steps(self, state: Node) -> Iterable[Step]:
        """The characters by which the texts that begin alike go on."""
        return state.children.items()

    def may_end(self, state: Node) -> bool:
        """Whether one of them ends here."""
        return state.is_item


# Changes of some kinds


class _Slot(NamedTuple):
    characters: str
    most: int = 1
    is_optional: bool = False


class ChangedText:
    """One text, with any changes of some kinds. Nothing changes within its `protected` spans."""

    start = (0, 0)
    """A state is a slot's index, and how many characters that slot has."""

    def __init__(self, text: str, kinds: Collection[str], protected: Sequence[Span] = ()) -> None:
        shared: dict[_Slot, _Slot] = {}
        self._slots = [shared.setdefault(slot, slot) for slot in _slots_of(text, frozenset(kinds), protected)]
        self._last_required = max((i for i, slot in enumerate(self._slots) if not slot.is_optional), default=-1)
        self.longest = sum(slot.most for slot in self._slots)

    def steps(self, state: tuple[int, int]) -> Iterator[Step]:
        """The characters of this slot, and of those that follow it if it may be left."""
        index, used = state
        while index < len(self._slots):
            characters, most, is_optional = self._slots[index]
            yield characters, (index, used + 1) if used + 1 < most else (index + 1, 0)
            if not is_optional:
                return
            index += 1
            used = 0

    def may_end(self, state: tuple[int, int]) -> bool:
        """Whether only optional slots are left."""
        return state[0] > self._last_required


def _slots_of(text: str, kinds: frozenset[str], protected: Sequence[Span]) -> Iterator[_Slot]:
    """A slot for each character that must stay, and optional ones for its marks and for the gap after it."""
    is_protected = [False] * len(text)
    for start, end in protected:
        for index in range(max(start, 0), min(end, len(text))):
            is_protected[index] = True
    in_numbers = _punctuation_in_numbers(text, "spaces" in kinds)
    gaps_in_spans = {place for start, end in protected for place in range(max(start + 1, 0), min(end, len(text) + 1))}

    def is_free(index: int) -> bool:
        character = text[index]
        if is_protected[index] or index in in_numbers:
            return False
        is_space = "spaces" in kinds and _SPACE.match(character)
        return bool(is_space or ("punctuation" in kinds and _PUNCTUATION.match(character)))

    index = 0
    while True:
        gap_start = index
        while index < len(text) and is_free(index):
            index += 1
        # A mark belongs to the letter before it, so nothing comes between them.
        is_before_mark = index == gap_start and MARK.match(text, index)
        if gap_start not in gaps_in_spans and not is_before_mark:
            is_in_number = gap_start - 1 in in_numbers or index in in_numbers or _are_digits(text, gap_start - 1, index)
            yield from _gap(text[gap_start:index], kinds - {"punctuation"} if is_in_number else kinds)
        if index == len(text):
            return

        character = text[index]
        index += 1
        if is_protected[index - 1]:
            yield _Slot(character)
            continue
        yield _Slot(_variants(character, "marks" in kinds, "case" in kinds))
        if "marks" in kinds and character.isalpha():
            marks_start = index
            while index < len(text) and MARK.match(text[index]) and not is_protected[index]:
                index += 1
            marks = _marks_for(unicodedata.name(character, "").partition(" ")[0], text[marks_start:index])
            yield _Slot(marks, max(index - marks_start, _MOST_MARKS), is_optional=True)


def _punctuation_in_numbers(text: str, spaces_are_free: bool) -> set[int]:
    """Where punctuation stands between digits, as in 1.250 or 3:30, or would if spaces were dropped."""
    between = r"[\p{P}\s]" if spaces_are_free else r"\p{P}"
    runs = regex.finditer(rf"(?<=\d){between}+(?=\d)", text)
    return {index for run in runs for index in range(*run.span()) if not text[index].isspace()}


def _are_digits(text: str, one: int, other: int) -> bool:
    return one >= 0 and other < len(text) and text[one].isdecimal() and text[other].isdecimal()


def _gap(present: str, kinds: frozenset[str]) -> Iterator[_Slot]:
    """What may stand where the text has these spaces and punctuation. A new space is always the usual one."""
    characters = ""
    most = len(present)
    if "spaces" in kinds:
        characters = "".join(sorted({" ", *filter(str.isspace, present)}))
        most = max(most, 1)
    if "punctuation" in kinds:
        characters = _with_punctuation(characters)
        most += _MOST_NEW_PUNCTUATION
    if characters:
        yield _Slot(characters, most, is_optional=True)


@lru_cache(maxsize=1 << 12)
def _marks_for(script: str, present: str) -> str:
    """The marks that a letter has, those of its script, and those that scripts share. Names begin with the script."""
    shared = ("COMBINING", "ARABIC") if script == "SYRIAC" else ("COMBINING",)
    return present + "".join(_marks_by_script().get(name, "") for name in (script, *shared))


@cache
def _marks_by_script() -> dict[str, str]:
    marks: dict[str, str] = defaultdict(str)
    for mark in _all_of(MARK):
        marks[unicodedata.name(mark, "").partition(" ")[0]] += mark
    return marks


@cache
def _with_punctuation(spaces: str) -> str:
    return spaces + _all_of(_PUNCTUATION)


@cache
def _all_of(pattern: regex.Pattern[str]) -> str:
    return "".join(pattern.findall("".join(map(chr, range(_LAST_VARIED_CHARACTER + 1)))))


@cache
def _variants(character: str, in_marks: bool, in_case: bool) -> str:
    """The character, and those that differ from it only in their marks or case."""
    if not character.isalpha() or not (in_marks or in_case):
        return character
    alike = _letters_by_plain_form(in_marks, in_case)
    found = {character, *alike.get(_plain(character, in_marks, in_case), ())}
    if in_case and len(character.upper()) == 1:  # ς and ı have capitals whose small letters are others
        found.add(character.upper())
    return "".join(sorted(found))


@cache
def _letters_by_plain_form(in_marks: bool, in_case: bool) -> dict[str, list[str]]:
    letters: dict[str, list[str]] = {}
    for letter in filter(str.isalpha, map(chr, range(_LAST_VARIED_CHARACTER + 1))):
        # Signs such as that for Kelvin look like letters, and are never what a text should get.
        composed = unicodedata.normalize("NFC", letter)
        if not _IDEOGRAPH_OR_SYLLABLE.match(letter) and (composed == letter or len(composed) > 1):
            letters.setdefault(_plain(letter, in_marks, in_case), []).append(letter)
    return letters


def _plain(letter: str, in_marks: bool, in_case: bool) -> str:
    without_marks = unmarked(letter) if in_marks else letter
    return in_lower_case(without_marks) if in_case else without_marks


# Parts of the input


class _Parts:
    """The spans of a text that hold whole letters, and neither begin nor end with a space."""

    def __init__(self, text: str) -> None:
        self.text = text
        filled = [found.span() for found in _GRAPHEME.finditer(text) if not found[0].isspace()]
        self.starts = tuple(start for start, _ in filled)
        self.ends = frozenset(end for _, end in filled)
        self._last_end = max(self.ends, default=0)

    def steps(self, places: Sequence[int]) -> Iterator[tuple[str, tuple[int, ...]]]:
        """For spans that have come as far as these places: each next character, and the places after it."""
        following: dict[str, list[int]] = {}
        for place in places:
            if place < self._last_end:
                following.setdefault(self.text[place], []).append(place + 1)
        return ((character, tuple(after)) for character, after in following.items())

    def first_end(self, places: Sequence[int]) -> int | None:
        """The first of these places at which a span may end."""
        return next(filter(self.ends.__contains__, places), None)


class PartOf:
    """A span of one text, or else the answer that there is none."""

    def __init__(self, text: str, no_answer: str | None = None) -> None:
        self._parts = _Parts(text)
        self._no_answer = Node([no_answer or ""] if no_answer or not self._parts.starts else [])
        self.start = None
        self.longest = max(len(text), len(no_answer or ""))

    def steps(self, state: tuple[int, ...] | Node | None) -> Iterator[Step]:
        """A state is the places that the span has reached, or a node within the other answer."""
        if not isinstance(state, Node):
            yield from self._parts.steps(state or self._parts.starts)
        if not isinstance(state, tuple):
            yield from (state or self._no_answer).children.items()

    def may_end(self, state: tuple[int, ...] | Node | None) -> bool:
        """Whether a span or the other answer is whole."""
        if isinstance(state, tuple):
            return self._parts.first_end(state) is not None
        return (state or self._no_answer).is_item


class _InLabel(NamedTuple):
    node: Node
    free_from: int
    """Where in the text the next entity may begin."""


class Entities:
    """Spans of one text, each after a label, as in `PER: Amina $$ LOC: Kano`. They are in order and do not overlap."""

    def __init__(self, text: str, labels: Collection[str]) -> None:
        self._parts = _Parts(text)
        heads = sorted({f"{label}: " for label in labels})
        self._later_heads = Node([ENTITY_SEPARATOR + head for head in heads])
        self.start = _InLabel(Node(heads), 0)
        self.longest = len(text) * (len(ENTITY_SEPARATOR) + max(map(len, heads)) + 1)

    def steps(self, state: _InLabel | tuple[int, ...]) -> Iterator[Step]:
        """A state is within a label, or has the places that an entity has reached."""
        starts = self._parts.starts
        if not isinstance(state, _InLabel):
            yield from self._parts.steps(state)
            if (end := self._parts.first_end(state)) is not None:
                yield from self.steps(_InLabel(self._later_heads, end))
        elif starts and starts[-1] >= state.free_from:
            yield from ((one, _InLabel(node, state.free_from)) for one, node in state.node.children.items())
            if state.node.is_item:
                yield from self._parts.steps([start for start in starts if start >= state.free_from])

    def may_end(self, state: _InLabel | tuple[int, ...]) -> bool:
        """Whether there is no entity yet, or the last one is whole."""
        if isinstance(state, _InLabel):
            return state.node.depth == 0
        return self._parts.first_end(state) is not None
