"""Ways to damage clean text, so that a model can learn to restore it.

`corrupt` applies any of the `KINDS`. Pretraining's `repair` objective and `myt5 finetune --corrupt`
both use it. Stored runs depend on its results, so the order of its random draws must not change.
"""

import unicodedata
from collections.abc import Callable, Collection, Iterable
from functools import cache
from random import Random
from typing import Literal, get_args

import regex

from myt5_hf.errors import MyT5Error

Kind = Literal["marks", "case", "spaces", "punctuation", "typos"]
KINDS: tuple[Kind, ...] = get_args(Kind)
TYPO_RATE = 0.05
"""The share of characters that get a typo, unless a caller asks for another."""

# Variation selectors and keycaps are marks to Unicode, but they make emoji and accent nothing.
MARK = regex.compile(r"[\p{M}--\p{Variation_Selector}--\p{Me}]", regex.V1)
# Unicode does not decompose letters such as đ, ł and ı, but their names tell the base letter.
_MARKED_LETTER_NAME = regex.compile(r"(LATIN \w+ LETTER )(?:(\w+) WITH .*|DOTLESS (\w+))")
_SPACES = regex.compile(r"\s+")
# Between digits, as in 1.250 or 3:30, it belongs to the number.
_PUNCTUATION = regex.compile(r"(?<!\d)\p{P}|\p{P}(?!\d)")
_WORD_WITH_SPACES = regex.compile(r"\S+\s*|\s+")


def corrupt(text: str, kinds: Collection[str], random: Random, typo_rate: float = TYPO_RATE) -> str:
    """The text without the things that `kinds` name, and for `typos` with random typos."""
    for kind, remove in _REMOVALS.items():
        if kind in kinds:
            text = remove(text)
    if "typos" in kinds:
        text = _with_typos(text, typo_rate, random)
    return text


def damaged_copy(text: str, kinds: Collection[str]) -> str:
    """`corrupt`, always with the same result for the same text. Some texts get few typos, and some many."""
    random = Random(text.encode(errors="surrogatepass"))
    return corrupt(text, kinds, random, 2 * TYPO_RATE * random.random())


def checked_kinds(given: str | Iterable[str] | None) -> tuple[str, ...]:
    """The kinds that a user has named, in a fixed order. One text may list several, with commas."""
    texts = [given] if isinstance(given, str) else given or ()
    names = {name.strip() for text in texts for name in str(text).split(",")}
    if unknown := sorted(names.difference(KINDS)):
        raise MyT5Error(f"there is no kind of corruption {unknown[0]!r}; the kinds are {', '.join(KINDS)}")
    return tuple(kind for kind in KINDS if kind in names)


def corrupt_some_words(text: str, kind: str, share: float, random: Random) -> str:
    """Applies one kind to about this share of the words, as a careless writer would."""
    words = _WORD_WITH_SPACES.findall(text)
    return "".join(corrupt(word, [kind], random) if random.random() < share else word for word in words)


def _without_marks(text: str) -> str:
    return "".join(map(unmarked, text))


@cache
def unmarked(character: str) -> str:
    """A letter without its marks. A mark by itself becomes nothing."""
    if not character.isalpha():
        return MARK.sub("", character)
    decomposed = unicodedata.normalize("NFD", character)
    if MARK.search(decomposed):
        return "".join(map(unmarked, decomposed))
    name = _MARKED_LETTER_NAME.fullmatch(unicodedata.name(character, ""))
    if not name:
        return character
    try:
        return unicodedata.lookup(name[1] + (name[2] or name[3]))
    except KeyError:  # such as ƛ, whose base is no Latin letter
        return character


def in_lower_case(text: str) -> str:
    """The text without capitals."""
    return text.replace("İ", "i").lower()  # `lower` would turn its dot into a combining mark


def _without_spaces(text: str) -> str:
    return _SPACES.sub("", text)


def _without_punctuation(text: str) -> str:
    """A dash that stands alone takes its space with it, as two spaces would show where it was."""
    words = (_PUNCTUATION.sub("", word) for word in _WORD_WITH_SPACES.findall(text))
    kept = "".join(word for word in words if not word.isspace())
    if text[-1:].isspace():
        return kept
    return kept.rstrip()


def _with_typos(text: str, rate: float, random: Random) -> str:
    """Drops, adds, replaces and swaps characters. New ones come from the text, so they are in its script."""
    typed: list[str] = []
    for character in text:
        if random.random() >= rate:
            typed.append(character)
            continue
        # Of `Random`'s methods, only `random` gives the same numbers in every version of Python.
        other = text[int(random.random() * len(text))]
        before = typed[-1:]
        dropped = before
        added = [*before, other, character]
        replaced = [*before, other]
        swapped = [character, *before]
        typed[-1:] = (dropped, added, replaced, swapped)[int(random.random() * 4)]
    return "".join(typed)


# Punctuation goes before spaces, which tell it from that within a number.
_REMOVALS: dict[Kind, Callable[[str], str]] = {
    "marks": _without_marks,
    "case": in_lower_case,
    "punctuation": _without_punctuation,
    "spaces": _without_spaces,
}
