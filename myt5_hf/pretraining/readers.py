"""What every kind of corpus offers, and the reading that is the same for all."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from myt5_hf.data.documents import (
    open_documents,
    read_documents,
    stored_files,
    text_column,
    text_size,
)
from myt5_hf.errors import MyT5Error, NotFoundError
from myt5_hf.files.formats import JSON_LINES, TEXT
from myt5_hf.files.json_tables import is_one_document
from myt5_hf.files.recipes import expand_path
from myt5_hf.files.records import JSON_LINES_SUFFIXES, check_text_fields, parse_object
from myt5_hf.files.streams import format_suffix, open_binary, sample_line_count
from myt5_hf.files.text import OnError, report, stream_lines
from myt5_hf.hub.client import RetryPolicy
from myt5_hf.hub.dataset_files import BULK_RANGE_BYTES, STREAMING_RANGE_BYTES, HubFile, HubListing, open_hub_file
from myt5_hf.hub.datasets import dataset_bytes, dataset_records, dataset_text, stream_dataset, using_datasets
from myt5_hf.pretraining.recipe import DataSettings


class Reader(Protocol):
    """One pass over one language. `position` is plain data, from which a new reader goes on."""

    def __iter__(self) -> Iterator[str]: ...

    def position(self) -> Any: ...


class Sample(NamedTuple):
    """The first `documents` are about this `share` of a corpus."""

    documents: int
    share: float


class Corpus(Protocol):
    def reader(self, position: Any, on_error: OnError | None) -> Reader: ...

    def identity(self) -> Any: ...

    def describe(self) -> str: ...

    def size(self) -> float:
        """In bytes."""

    def sample(self) -> Sample | None:
        """None if there is no telling."""

    def lanes(self, position: Any, most: int) -> list["Lane"]:
        """Parts that can be read side by side, and that together are all from `position` on."""


class Lane(NamedTuple):
    corpus: Corpus
    position: Any
    stored_bytes: int


def first_documents(corpus: Corpus, settings: DataSettings, count: int) -> Iterator[str]:
    return islice(corpus.reader(None, (lambda error: None) if settings.skip_bad_records else None), count)


def read_opening(corpus: Corpus, settings: DataSettings) -> tuple[int, list[str]]:
    """How many documents are held out, which of a small corpus is only a tenth; and those, or else the first."""
    wanted = settings.validation_documents
    documents = first_documents(corpus, settings, 10 * wanted or 1)
    kept = list(islice(documents, wanted or 1))
    held_out = (len(kept) + sum(1 for _ in documents)) // 10
    return held_out, kept[: held_out or 1]


def take_documents(documents: Iterator[str], characters: int, most: int | None = None) -> list[str]:
    """Up to the one that reaches `characters`."""
    taken = []
    for document in islice(documents, most):
        taken.append(document)
        if (characters := characters - len(document)) <= 0:
            break
    return taken


_SIZED_FILES, _SAMPLED_DOCUMENTS = 32, 1000


def _stored_bytes(files: list[Path]) -> int:
    return sum(file.stat().st_size for path in files for file in stored_files(path))


@dataclass
class FileCorpus:
    settings: DataSettings
    files: list[Path] = field(default_factory=list)
    size_every_file: bool = False

    def reader(self, position: Any, on_error: OnError | None) -> Reader:
        return _FileReader(self, position or [0, 0], on_error)

    def identity(self) -> Any:
        return f"{len(self.files)} files of {_stored_bytes(self.files)} bytes"

    def describe(self) -> str:
        table = open_documents(self.files[0], self.settings.text_field, self.settings.encoding)
        more = f" and {len(self.files) - 1:,} more" if len(self.files) > 1 else ""
        field = "" if table.format == TEXT else f"; reading {text_column(table, self.settings.text_field)}"
        return f"{self.files[0]}{more} ({table.format}{field})"

    def size(self) -> float:
        """Of thousands of files of one kind, a few tell how much they expand."""
        total = 0
        for suffix in {file.suffix for file in self.files}:
            files = [file for file in self.files if file.suffix == suffix]
            some = files[:: 1 if self.size_every_file else len(files) // _SIZED_FILES or 1]
            total += sum(map(text_size, some)) * _stored_bytes(files) // (_stored_bytes(some) or 1)
        return total

    def sample(self) -> Sample | None:
        if not (stored := _stored_bytes(self.files)):
            return Sample(0, 1.0)
        if open_documents(self.files[0], self.settings.text_field, self.settings.encoding).format in (TEXT, JSON_LINES):
            with open_binary(self.files[0]) as stream:
                count, taken = sample_line_count(stream)
            if count:
                return Sample(count, taken / stored)
        documents = list(first_documents(self, self.settings, _SAMPLED_DOCUMENTS))
        if len(documents) < _SAMPLED_DOCUMENTS:
            return Sample(len(documents), 1.0)
        return Sample(len(documents), min(sum(len(document.encode()) for document in documents) / self.size(), 1.0))

    def lanes(self, position: Any, most: int) -> list[Lane]:
        files = self.files[position[0] :]
        parts = [replace(self, files=files[lane::most]) for lane in range(len(files))[:most]]
        return [Lane(p, [0, 0 if lane else position[1]], _stored_bytes(p.files)) for lane, p in enumerate(parts)]


class _FileReader:
    def __init__(self, corpus: FileCorpus, position: Any, on_error: OnError | None) -> None:
        self.corpus, self.on_error = corpus, on_error
        self.file, self.document = position

    def __iter__(self) -> Iterator[str]:
        settings, files = self.corpus.settings, self.corpus.files
        while self.file < len(files):
            self.catching_up = True
            on_error = self.on_error and self._report_once
            documents = read_documents(files[self.file], settings.text_field, settings.encoding, on_error)
            for _ in islice(documents, self.document):
                pass
            self.catching_up = False
            for document in documents:
                self.document += 1
                yield document
            self.file, self.document = self.file + 1, 0

    def _report_once(self, error: MyT5Error) -> None:
        if not self.catching_up:
            report(error, self.on_error)

    def position(self) -> Any:
        return [self.file, self.document]


@dataclass
class DatasetCorpus:
    settings: DataSettings
    language: str
    retry_policy: RetryPolicy = field(default_factory=RetryPolicy)

    def reader(self, position: Any, on_error: OnError | None) -> Reader:
        return _DatasetReader(self, position, on_error)

    def source(self) -> tuple[str, str | None, str, str | None]:
        """The dataset's path, configuration, split and files."""
        source = self.settings.dataset
        assert source is not None
        name, files = (s and expand_path(s, self.language) for s in (source.name, source.data_files))
        return expand_path(source.path, self.language), name, source.split, files

    def identity(self) -> Any:
        return "streamed"

    def describe(self) -> str:
        return f"{' '.join(filter(None, self.source()))} (streamed; reading {self.settings.text_field})"

    def ask(self, request: Any) -> Any:
        """`request` takes the source and its revision."""
        revision = self.settings.dataset and self.settings.dataset.revision
        return self.retry_policy.retry(self.source()[0], lambda: request(*self.source(), revision=revision))

    def size(self) -> float:
        return self.ask(dataset_bytes)

    def sample(self) -> Sample | None:
        records = self.ask(dataset_records)
        return Sample(min(records, _SAMPLED_DOCUMENTS), min(_SAMPLED_DOCUMENTS / records, 1.0)) if records else None

    def lanes(self, position: Any, most: int) -> list[Lane]:
        return [Lane(self, position, 1)]


class _DatasetReader:
    """Reads in order, without `datasets`' shuffling, whose buffer is lost on resuming."""

    def __init__(self, corpus: DatasetCorpus, position: Any, on_error: OnError | None) -> None:
        self.corpus, self.on_error = corpus, on_error
        self.where = f"{corpus.source()[0]} ({corpus.language})"
        self._known = position or None
        self.records = position["records"] if position else 0
        self._stream: Iterator[Any] | None = None

    def _next_record(self) -> Any:
        """After a fault, the stream is opened again at the last position that was asked for."""
        stream, self._stream = self._stream, None
        with using_datasets(self.corpus.source()[0], self.corpus.language):
            if stream is None:
                self.dataset = self.corpus.ask(stream_dataset)
                if self._known:
                    self.dataset.load_state_dict(self._known["state"])
                stream = islice(self.dataset, self.records - (self._known["records"] if self._known else 0), None)
            record, self._stream = next(stream, None), stream
        return record

    def __iter__(self) -> Iterator[str]:
        while (record := self.corpus.retry_policy.retry(self.where, self._next_record)) is not None:
            self.records += 1
            try:
                text = dataset_text(record, self.corpus.settings.text_field, f"{self.where}, record {self.records}")
            except MyT5Error as error:
                report(error, self.on_error)
            else:
                if text.strip():
                    yield text

    def position(self) -> Any:
        if self._stream is not None and self.records:
            self._known = {"state": self.dataset.state_dict(), "records": self.records}
        return self._known


@dataclass
class HubCorpus:
    settings: DataSettings
    files: list[HubFile]
    revision: str
    retry_policy: RetryPolicy
    range_bytes: int = STREAMING_RANGE_BYTES

    def reader(self, position: Any, on_error: OnError | None) -> Reader:
        # The first release read through `datasets`, and counted records from the first file on.
        return _HubReader(
            self, [0, position["records"]] if isinstance(position, dict) else position or [0, 0], on_error
        )

    def identity(self) -> Any:
        return "streamed"  # a run keeps to one commit

    def describe(self) -> str:
        more = f" and {len(self.files) - 1:,} more" if len(self.files) > 1 else ""
        return f"{self.files[0].name}{more} (streamed at {self.revision[:8]}; reading {self.settings.text_field})"

    def size(self) -> float:
        return sum(file.size for file in self.files)

    def sample(self) -> Sample | None:
        with open_hub_file(self.files[0], self.retry_policy) as stream:
            documents, stored = sample_line_count(stream)
        return Sample(documents, stored / self.size()) if documents else None

    def lanes(self, position: Any, most: int) -> list[Lane]:
        files = self.files[position[0] :]
        parts = [
            replace(self, files=files[lane::most], range_bytes=BULK_RANGE_BYTES) for lane in range(len(files))[:most]
        ]
        return [Lane(part, [0, 0 if lane else position[1]], int(part.size())) for lane, part in enumerate(parts)]


class _HubReader:
    def __init__(self, corpus: HubCorpus, position: list[int], on_error: OnError | None) -> None:
        self.corpus, self.on_error = corpus, on_error
        self.file, self._start = position
        self.records = 0

    def __iter__(self) -> Iterator[str]:
        corpus = self.corpus
        while self.file < len(corpus.files):
            file = corpus.files[self.file]
            is_json = format_suffix(file.name) in JSON_LINES_SUFFIXES
            with open_hub_file(file, corpus.retry_policy, corpus.range_bytes) as stream:
                for number, line in stream_lines(stream, file.name, corpus.settings.encoding, self._bad_line):
                    self.records += not is_json or bool(line.strip())
                    if self.records > self._start and line.strip():
                        text = self._field(line, f"{file.name}, line {number}") if is_json else line
                        if text.strip():
                            yield text
            self.file, self._start, self.records = self.file + 1, max(self._start - self.records, 0), 0

    def _field(self, line: str, where: str) -> str:
        field = self.corpus.settings.text_field
        try:
            return check_text_fields(parse_object(line, where), [field], where)[field]
        except MyT5Error as error:
            report(error, self.on_error)
            return ""

    def _bad_line(self, error: MyT5Error) -> None:
        if self.records >= self._start:
            report(error, self.on_error)

    def position(self) -> Any:
        return [self.file, max(self.records, self._start)]


def find_hub_corpora(
    settings: DataSettings, languages: list[str], retry_policy: RetryPolicy
) -> dict[str, HubCorpus] | None:
    """None unless `data_files` names JSON Lines or text files in one repository."""
    source = settings.dataset
    if source is None or source.name or not source.data_files or source.split != "train":
        return None
    repo, pattern = expand_path(source.path), expand_path(source.data_files).removeprefix("./")
    if not re.fullmatch(r"[\w.-]+/[\w.-]+", repo) or os.path.exists(repo) or "://" in pattern:
        return None
    listing, found = HubListing(repo, source.revision, retry_policy), {}
    for language in languages:
        if not (files := listing.matching(expand_path(pattern, language))):
            raise NotFoundError(f"the dataset {repo} has no file like {expand_path(pattern, language)}")
        if {format_suffix(file.name) for file in files} - {*JSON_LINES_SUFFIXES, ".txt"}:
            return None
        found[language] = HubCorpus(settings, files, listing.revision, retry_policy)
    first = found[languages[0]].files[0]
    if format_suffix(first.name) == ".json":
        with open_hub_file(first, retry_policy) as stream:
            if is_one_document(stream.read(1 << 16).decode(errors="replace").split("\n")):
                return None
    return found
