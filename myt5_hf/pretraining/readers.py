"""Reads one language's documents from any position: the interface, and local files.

A `Corpus` is one language's text, and a `Reader` is one pass over it. `remote_readers` has the
corpora that are streamed.
"""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar

from myt5_hf.data.documents import (
    open_documents,
    read_documents,
    stored_files,
    text_column,
    text_size,
)
from myt5_hf.errors import MyT5Error
from myt5_hf.files.formats import JSON_LINES, TEXT
from myt5_hf.files.records import Record
from myt5_hf.files.streams import is_compressed, open_binary, sample_line_count
from myt5_hf.files.table import Table
from myt5_hf.files.text import OnError, report
from myt5_hf.pretraining.recipe import DataSettings

SAMPLED_DOCUMENTS = 1000
"""How many documents make a sample, where lines cannot be counted."""
_SIZED_FILES = 32

# How much of one language is read for its fingerprint. A corpus may have terabytes.
_FINGERPRINT_BYTES = 8 << 20
_PIECE_BYTES = 32 << 10
_FEWEST_PIECES = 3
_DECOMPRESSED_FILES = 8
_DECOMPRESSED_BYTES = 256 << 10

Position = list[int] | Record | None
"""A place in a corpus, as plain JSON. None is the start.

For files it is the index of a file, and how many of its records have been read.
"""
_File = TypeVar("_File")


class Reader(Protocol):
    """One pass over one language's documents."""

    def __iter__(self) -> Iterator[str]: ...

    def position(self) -> Position:
        """The place after the last document so far, at which a new reader can resume."""


class Corpus(Protocol):
    """One language's text."""

    def reader(self, position: Position, on_error: OnError | None) -> Reader:
        """Starts a pass at `position`. A bad record goes to `on_error`, or else is raised."""

    def identity(self) -> str:
        """A description that must not change on resuming."""

    def fingerprint(self) -> str:
        """A hash that changes with the text or its order, even if `identity` does not."""

    def describe(self) -> str:
        """Where the text comes from, for a summary."""

    def size(self) -> float:
        """The size in bytes."""

    def sample(self) -> "Sample | None":
        """How far the first documents reach into the corpus, or None if that is unknown."""

    def partitions(self, position: Position, most: int) -> list["Partition"]:
        """Divides all the text from `position` on into parts that can be read side by side."""


class Sample(NamedTuple):
    """The first `documents` are about this `share` of a corpus."""

    documents: int
    share: float


class Partition(NamedTuple):
    """Some of a language's files, as a corpus of their own, and the place at which to start."""

    corpus: Corpus
    position: Position
    stored_bytes: int


@dataclass
class FileCorpus:
    """A language's local files, which are read in order."""

    settings: DataSettings
    files: list[Path] = field(default_factory=list)
    size_every_file: bool = False
    """Measure all files and not a sample of them, as the first release did."""

    def reader(self, position: Position, on_error: OnError | None) -> Reader:
        """Starts a pass at `position`."""
        return _FileReader(self, position, on_error)

    def identity(self) -> str:
        """The number of files and their size, which do not change if the files are moved."""
        return f"{len(self.files)} files of {_stored_bytes(self.files)} bytes"

    def fingerprint(self) -> str:
        """A hash of the files' content."""
        return fingerprint_files(self.files)

    def describe(self) -> str:
        """The first file, its format, the field that is read, and how its quotes are taken."""
        table = self._first_table()
        details = [table.format]
        if table.format != TEXT:
            details.append(f"reading {text_column(table, self.settings.text_field)}")
        details += table.notes
        return f"{describe_files(str(self.files[0]), len(self.files))} ({'; '.join(details)})"

    def size(self) -> float:
        """The bytes of text. Of many files of one kind, a few tell how much they expand."""
        total = 0
        for suffix in {file.suffix for file in self.files}:
            files = [file for file in self.files if file.suffix == suffix]
            sampled = files
            if not self.size_every_file:
                sampled = files[:: max(len(files) // _SIZED_FILES, 1)]
            sampled_text_bytes = sum(map(text_size, sampled))
            total += sampled_text_bytes * _stored_bytes(files) // max(_stored_bytes(sampled), 1)
        return total

    def sample(self) -> Sample | None:
        """Counts the first lines, or in other formats reads the first documents."""
        stored_bytes = _stored_bytes(self.files)
        if not stored_bytes:
            return Sample(0, 1.0)
        if self._first_table().format in (TEXT, JSON_LINES):
            with open_binary(self.files[0]) as stream:
                lines, sampled_bytes = sample_line_count(stream)
            if lines:
                return Sample(lines, sampled_bytes / stored_bytes)
        documents = list(first_documents(self, self.settings, SAMPLED_DOCUMENTS))
        if len(documents) < SAMPLED_DOCUMENTS:
            return Sample(len(documents), 1.0)
        text_bytes = sum(len(document.encode()) for document in documents)
        return Sample(len(documents), min(text_bytes / self.size(), 1.0))

    def partitions(self, position: Position, most: int) -> list[Partition]:
        """Divides the files from `position` on. One file is never split."""
        partitions = []
        for files, start in divide_files(self.files, position, most):
            corpus = FileCorpus(self.settings, files, self.size_every_file)
            partitions.append(Partition(corpus, start, _stored_bytes(files)))
        return partitions

    def _first_table(self) -> Table:
        settings = self.settings
        return open_documents(self.files[0], settings.text_field, settings.encoding, quotes=settings.quotes)


class _FileReader:
    """Resumes by reading the current file again from its top, as most formats cannot seek."""

    def __init__(self, corpus: FileCorpus, position: Position, on_error: OnError | None) -> None:
        self._corpus = corpus
        self._on_error = on_error
        self._file_index, self._documents_read = file_position(position)
        self._is_catching_up = False

    def __iter__(self) -> Iterator[str]:
        settings = self._corpus.settings
        on_error = self._report_if_new if self._on_error else None
        while self._file_index < len(self._corpus.files):
            file = self._corpus.files[self._file_index]
            self._is_catching_up = True
            documents = read_documents(file, settings.text_field, settings.encoding, on_error, quotes=settings.quotes)
            skip_documents(documents, self._documents_read)
            self._is_catching_up = False
            for document in documents:
                self._documents_read += 1
                yield document
            self._file_index += 1
            self._documents_read = 0

    def position(self) -> Position:
        """The current file, and how many of its documents have been read."""
        return [self._file_index, self._documents_read]

    def _report_if_new(self, error: MyT5Error) -> None:
        """Bad records before the position were counted when they were first met."""
        if not self._is_catching_up:
            report(error, self._on_error)


def _stored_bytes(files: list[Path]) -> int:
    return sum(file.stat().st_size for path in files for file in stored_files(path))


def fingerprint_files(paths: list[Path]) -> str:
    """A hash of the files' sizes and content, in their order. Names and dates do not count.

    Up to a few megabytes are hashed whole. Of more, pieces from all over each file are hashed. They
    show any shuffle, but may miss a small edit that keeps the file's size.
    """
    files = [file for path in paths for file in stored_files(path)]
    pieces = max(_FINGERPRINT_BYTES // _PIECE_BYTES // max(len(files), 1), _FEWEST_PIECES)
    stride = max(len(files) // _DECOMPRESSED_FILES, 1)
    digest = hashlib.sha256()
    for index, file in enumerate(files):
        size = file.stat().st_size
        digest.update(size.to_bytes(8, "little"))
        if not is_compressed(file):
            digest.update(_read_pieces(file, size, pieces))
        elif index % stride == 0:
            # Stored bytes will not do, as gzip's hold a date. A few files are enough, because a
            # compressed file's size changes with nearly any change of its text.
            with open_binary(file) as stream:
                digest.update(stream.read(_DECOMPRESSED_BYTES))
    return digest.hexdigest()[:16]


def _read_pieces(file: Path, size: int, count: int) -> bytes:
    """Evenly spaced pieces from the file's start to its end, or all of it if that is no more."""
    if size <= count * _PIECE_BYTES:
        return file.read_bytes()
    pieces = []
    with open(file, "rb") as stream:
        for index in range(count):
            stream.seek((size - _PIECE_BYTES) * index // (count - 1))
            pieces.append(stream.read(_PIECE_BYTES))
    return b"".join(pieces)


def file_position(position: Position) -> list[int]:
    """A position in files as its two numbers: the file's index, and the records read of it."""
    assert not isinstance(position, dict)
    return position or [0, 0]


def divide_files(files: Sequence[_File], position: Position, most: int) -> Iterator[tuple[list[_File], Position]]:
    """Deals the files from `position` on into at most `most` groups, each with its own start."""
    file_index, records_read = file_position(position)
    remaining = list(files[file_index:])
    for group in range(min(len(remaining), most)):
        yield remaining[group::most], [0, records_read]
        records_read = 0  # only the first group has the file that was begun


def describe_files(first_name: str, count: int) -> str:
    """Names the first file, and says how many others there are."""
    if count == 1:
        return first_name
    return f"{first_name} and {count - 1:,} more"


def reader_from_start(corpus: Corpus, settings: DataSettings) -> Reader:
    """A pass for looking at the first documents. It does not count the bad records that it skips."""
    if settings.skip_bad_records:
        return corpus.reader(None, lambda error: None)
    return corpus.reader(None, None)


def first_documents(corpus: Corpus, settings: DataSettings, count: int) -> Iterator[str]:
    """The first `count` documents, or all if there are fewer."""
    return islice(reader_from_start(corpus, settings), count)


class Opening(NamedTuple):
    """The start of a corpus."""

    held_out_count: int
    documents: list[str]
    """The held-out documents, or the first document if none is held out."""


def read_opening(corpus: Corpus, settings: DataSettings) -> Opening:
    """Reads the documents that are held out for validation: at most a tenth of the corpus."""
    wanted = settings.validation_documents
    # Ten times as many are counted, to see whether the corpus can spare them.
    documents = first_documents(corpus, settings, max(10 * wanted, 1))
    kept = list(islice(documents, max(wanted, 1)))
    counted = len(kept) + sum(1 for _ in documents)
    held_out_count = counted // 10
    return Opening(held_out_count, kept[: max(held_out_count, 1)])


def take_documents(documents: Iterator[str], characters: int, most: int | None = None) -> list[str]:
    """Takes documents until they have `characters` together, or until there are `most` of them."""
    taken = []
    for document in islice(documents, most):
        taken.append(document)
        characters -= len(document)
        if characters <= 0:
            break
    return taken


def skip_documents(documents: Iterator[str], count: int) -> None:
    """Reads `count` documents and drops them."""
    for _ in islice(documents, count):
        pass
