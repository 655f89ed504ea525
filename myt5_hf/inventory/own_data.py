"""Turns the files of `--data` into a recipe's sources, telling word lists from running text.

A list that was read as text would give poor rules: its counts would be lost, and its words would
lack the space that stands before them in a sentence.
"""

import re
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import NoReturn, TypeVar

import regex

from myt5_hf.data.corpus_folders import list_corpus
from myt5_hf.data.documents import (
    CorpusListing,
    MissingColumnError,
    matching_files,
    read_documents,
)
from myt5_hf.data.file_names import is_data
from myt5_hf.data.in_memory import file_for_each_language
from myt5_hf.data.patterns import is_pattern
from myt5_hf.data.word_lists import read_frequencies
from myt5_hf.diagnostics import show, skipped_lines
from myt5_hf.errors import MyT5Error
from myt5_hf.files.table import Quotes
from myt5_hf.files.text import numbered_lines
from myt5_hf.languages import UNSPACED_SCRIPTS

_NAMED_FILES = 3
_SAMPLED_ENTRIES = 200
_FEWEST_ENTRIES = 3
# Real lists hold some phrases and stray signs, so this share of their entries is enough.
_MOST = 0.8
_LONGEST_WORD = 40
# In a script without spaces, only its length tells a word from a sentence.
_LONGEST_UNSPACED_WORD = 10
_LONGEST_PHRASE_WORDS = 5
_UNSPACED = regex.compile(f"[{UNSPACED_SCRIPTS}]")
_NUMBER = re.compile(r"-?\d[\d.,]*([eE][+-]?\d+)?%?")
_NUMBER_AND_WORD = re.compile(r"\s*(\d+)(?:\s*[\t;,]\s*| +)(\S[^\t]*?)\s*")

Item = TypeVar("Item")
Entries = Iterator[tuple[str, float]]


@dataclass(frozen=True)
class _WordList:
    kind: str
    """What it was taken for, in words for the user."""
    read: Callable[[], Entries]


@dataclass(frozen=True)
class OwnData:
    """A file or folder to learn from, and how to read it."""

    path: Path
    column: str | None = None
    encoding: str | None = None
    quotes: Quotes = "auto"

    @contextmanager
    def as_settings(self) -> Iterator[dict[str, object]]:
        """Copies the data to temporary files, and yields the recipe's settings that name those."""
        if not self.path.exists() and not is_pattern(self.path):
            raise MyT5Error(f"there is no file or folder {self.path}")
        text_files, word_lists = self._sort_files()
        sources = []
        with ExitStack() as stack:
            if text_files:
                texts = {}
                for language, files in text_files.items():
                    texts[language] = chain.from_iterable(map(self._documents, files))
                pattern = stack.enter_context(file_for_each_language(texts))
                sources.append({"kind": "text", "path": pattern})
            if word_lists:
                folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="myt5-")))
                for language, lists in word_lists.items():
                    _write_lists(lists, folder / language)
                sources.append({"kind": "frequencies", "path": str(folder / "{language}")})
            yield {"sources": sources, "languages": list({**text_files, **word_lists})}

    def _sort_files(self) -> tuple[dict[str, list[Path]], dict[str, list[_WordList]]]:
        """Each language's text files and its word lists. The user is told which is which."""
        found = {}
        for file in filter(is_data, matching_files(str(self.path))):
            if word_list := self._as_word_list(file):
                found[file] = word_list

        listing = CorpusListing()
        try:
            listing = self._listing(self.column or "text")
        except MyT5Error as error:
            if not found:
                self._raise_with_list_fault(error)
        word_lists: dict[str, list[_WordList]] = {}
        skipped = listing.skipped
        if found:
            # A list has no column of text, so ask which files have a first column.
            tables = self._listing("1")
            skipped = tables.skipped | skipped
            for language, files in tables.files.items():
                for file in files:
                    if file in found:
                        show([f"{language}: {file.name}, read as {found[file].kind}"])
                        word_lists.setdefault(language, []).append(found[file])
                        skipped.pop(str(file), None)
                    elif not listing.files:
                        skipped[str(file)] = "it is not a word list, and has no column of text"

        text_files = {}
        for language, files in listing.files.items():
            if texts := [file for file in files if file not in found]:
                show([f"{language}: {', '.join(file.name for file in texts[:_NAMED_FILES])}"])
                text_files[language] = texts
        show(skipped_lines(skipped))
        if not text_files and not word_lists:
            raise MyT5Error(f"{self.path} has nothing to learn from; give a word list by its own path")
        return text_files, word_lists

    def _raise_with_list_fault(self, error: MyT5Error) -> NoReturn:
        """A table without text may be a word list with a bad line, so that fault is named too."""
        if isinstance(error, MissingColumnError) and self.path.is_file():
            try:
                for _ in read_frequencies(self.path, self.encoding, quotes=self.quotes):
                    pass
            except MyT5Error as fault:
                raise MyT5Error(f"{error}. If it is a word list: {fault}") from None
        raise error

    def _listing(self, column: str) -> CorpusListing:
        return list_corpus(self.path, column, self.encoding, quotes=self.quotes)

    def _documents(self, file: Path) -> Iterator[str]:
        return read_documents(file, self.column or "text", self.encoding, quotes=self.quotes)

    def _as_word_list(self, file: Path) -> _WordList | None:
        """Judges a file by its start. A list whose columns are unclear is an error."""
        with_counts = partial(read_frequencies, file, self.encoding, quotes=self.quotes)
        fault = ""
        try:
            if _are_counted_words(list(islice(with_counts(), _SAMPLED_ENTRIES))):
                return _WordList("words with their counts", with_counts)
        except MyT5Error as error:
            fault = f" ({error})"

        lines = [line for _, line in _start_of(numbered_lines, file, self.encoding) if line.strip()]
        numbered = [match for line in lines if (match := _NUMBER_AND_WORD.fullmatch(line))]
        words = [match[2] for match in numbered]
        is_two_columns = len(numbered) >= len(lines) - 1 and _mostly(map(_is_one_cell, words))
        if is_two_columns and len(numbered) >= _FEWEST_ENTRIES:
            are_ranks = all(int(one[1]) < int(other[1]) for one, other in pairwise(numbered))
            kind = "numbered words without counts" if are_ranks else "counts with their words"
            return _WordList(kind, partial(self._number_first, file, are_ranks))

        documents = [text.strip() for text in _start_of(self._documents, file)]
        if _are_bare_words(documents):
            return _WordList("words without counts", partial(self._bare_words, file))
        is_read_by_lines = documents[:1] == [line.strip() for line in lines[:1]]
        would_be_used = is_read_by_lines or file == self.path
        if fault and not self.column and would_be_used and _is_word_table(lines):
            raise MyT5Error(
                f"{file} looks like a word list, but cannot be read as one{fault}. "
                "Keep only a word and its count on each line"
            )
        return None

    def _number_first(self, file: Path, are_ranks: bool) -> Entries:
        """Reads lines of a number and a word, as `uniq -c` writes them. A header is skipped."""
        lines = (entry for entry in numbered_lines(file, self.encoding) if entry[1].strip())
        for index, (number, line) in enumerate(lines):
            if match := _NUMBER_AND_WORD.fullmatch(line):
                yield match[2], 1.0 if are_ranks else float(match[1])
            elif index > 0:
                problem = f"expected a number and a word, found {line[:60]!r}"
                raise MyT5Error(f"{file}, line {number}: {problem}")

    def _bare_words(self, file: Path) -> Entries:
        for document in self._documents(file):
            yield " ".join(document.split()), 1.0


def _start_of(read: Callable[..., Iterable[Item]], *arguments: object) -> list[Item]:
    """The first items of a file. A fault is left for the reading of the whole file to report."""
    with suppress(MyT5Error):
        return list(islice(read(*arguments), _SAMPLED_ENTRIES))
    return []


def _mostly(checks: Iterable[bool]) -> bool:
    results = list(checks)
    return bool(results) and sum(results) >= _MOST * len(results)


def _is_word(text: str) -> bool:
    longest = _LONGEST_UNSPACED_WORD if _UNSPACED.search(text) else _LONGEST_WORD
    return len(text) <= longest and len(text.split()) == 1


def _is_one_cell(text: str) -> bool:
    return _is_word(text) and not re.search(r".[;,].", text) and not _NUMBER.fullmatch(text)


def _are_counted_words(entries: Sequence[tuple[str, float]]) -> bool:
    """Sentences can end in numbers too. So entries must be words, or phrases by falling counts."""
    words = [word for word, _ in entries]
    counts = [count for _, count in entries]
    if not any(character.isalpha() for word in words for character in word):
        return False
    if _mostly(map(_is_word, words)):
        return True
    are_falling = counts == sorted(counts, reverse=True) and len(set(counts)) >= _FEWEST_ENTRIES
    return are_falling and _mostly(len(word.split()) <= _LONGEST_PHRASE_WORDS for word in words)


def _are_bare_words(documents: Sequence[str]) -> bool:
    """Words of a script without spaces need no space before them, and so stay text."""
    if len(set(documents)) < _FEWEST_ENTRIES:
        return False
    return _mostly(_is_one_cell(text) and not _UNSPACED.search(text) for text in documents)


def _is_word_table(lines: Sequence[str]) -> bool:
    """Whether most lines have the same number of cells, which are single words and numbers."""
    if len(lines) < _FEWEST_ENTRIES:
        return False
    middle = lines[len(lines) // 2].strip()
    separator = next((mark for mark in "\t;" if mark in middle), None)
    if separator is None and " " not in middle:
        separator = ","
    width = len(middle.split(separator))
    if separator is None and width > 3:  # short sentences of one pattern
        return False

    def is_entry(line: str) -> bool:
        cells = [cell.strip() for cell in line.strip().split(separator)]
        numbers = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
        return len(cells) == width and 0 < numbers < width and all(map(_is_word, cells))

    return _mostly(map(is_entry, lines))


def _write_lists(lists: Sequence[_WordList], folder: Path) -> None:
    folder.mkdir()
    for index, word_list in enumerate(lists):
        with open(folder / f"{index}.tsv", "w", encoding="utf-8") as file:
            file.write("word\tcount\n")
            # With an exponent, no count can be mistaken for one with a thousands separator.
            file.writelines(f"{word}\t{count:.17e}\n" for word, count in word_list.read())
