"""Counts a language's words, in bounded memory."""

import heapq
import zlib
from collections.abc import Iterator, Sequence

import regex

from myt5_hf.inventory.recipe import LexiconSettings
from myt5_hf.inventory.sources import Material

# Joiners belong inside Persian and Indic words, and a Tibetan syllable keeps its closing dot.
_WORD = regex.compile(r"[\p{L}\p{M}][\p{L}\p{M}\u200c\u200d]*\u0f0b?")
_UNSPACED = regex.compile(r"[\p{Line_Break=SA}\p{Han}\p{Hiragana}\p{Katakana}\p{Yi}]")
_GRAPHEME = regex.compile(r"\X")
_MAX_WORD_CHARACTERS = 50
# The counter holds this many times the lexicon's size; when it is full, its rarer half is dropped.
_COUNTER_FACTOR = 30


def split_words(text: str, unspaced_graphemes: int) -> Iterator[str]:
    for word in _WORD.findall(text):
        if len(word) > unspaced_graphemes and _UNSPACED.search(word):
            graphemes = _GRAPHEME.findall(word)
            for start in range(0, len(graphemes), unspaced_graphemes):
                yield "".join(graphemes[start : start + unspaced_graphemes])[:_MAX_WORD_CHARACTERS]
        elif len(word) <= _MAX_WORD_CHARACTERS:
            yield word


def build_lexicon(materials: Sequence[Material], settings: LexiconSettings) -> dict[str, int]:
    """The most frequent words. With a MUSE dictionary, only its words, counted in the other sources."""
    dictionary = {word.lower() for material in materials for word in material.dictionary_words()}
    counts = dict.fromkeys(dictionary, 0.0)
    limit = _COUNTER_FACTOR * settings.words + len(dictionary)
    for text, weight in _weighted_texts(materials):
        for word in split_words(text.lower() if settings.fold_case else text, settings.unspaced_graphemes):
            if not dictionary or word.lower() in dictionary:
                counts[word] = counts.get(word, 0) + weight
                if len(counts) > limit:
                    counts = _most_frequent(counts, limit // 2)
    return {word: max(round(count), 1) for word, count in _most_frequent(counts, settings.words).items()}


def _weighted_texts(materials: Sequence[Material]) -> Iterator[tuple[str, float]]:
    for material in materials:
        yield from ((document, 1.0) for document in material.documents())
        yield from material.frequencies()


def _most_frequent(counts: dict[str, float], size: int) -> dict[str, float]:
    # Ties go by a checksum: repeatable, and without the bias of alphabetical order.
    return dict(heapq.nlargest(size, counts.items(), key=lambda item: (item[1], zlib.crc32(item[0].encode()), item[0])))
