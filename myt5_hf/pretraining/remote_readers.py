"""Corpora that are streamed: files on the Hub, and anything else that `datasets` can load.

`HubCorpus` is preferred, as it lists a repository once for all languages and stays at one commit.
Both wait out the Hub's outages, and resume at their position.
"""

import hashlib
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from myt5_hf.data.documents import matching_files
from myt5_hf.errors import MyT5Error, NotFoundError
from myt5_hf.files.json_tables import is_one_document
from myt5_hf.files.recipes import expand_path
from myt5_hf.files.records import JSON_LINES_SUFFIXES, Record, check_text_fields, parse_object
from myt5_hf.files.streams import format_suffix, is_repo_name, sample_line_count
from myt5_hf.files.text import OnError, report, stream_lines
from myt5_hf.hub.client import RetryPolicy
from myt5_hf.hub.dataset_files import (
    BULK_RANGE_BYTES,
    STREAMING_RANGE_BYTES,
    HubFile,
    HubListing,
    open_hub_file,
)
from myt5_hf.hub.datasets import (
    dataset_bytes,
    dataset_records,
    dataset_text,
    stream_dataset,
    using_datasets,
)
from myt5_hf.pretraining.readers import (
    SAMPLED_DOCUMENTS,
    Partition,
    Position,
    Reader,
    Sample,
    describe_files,
    divide_files,
    file_position,
    fingerprint_files,
)
from myt5_hf.pretraining.recipe import DatasetSettings, DataSettings

if TYPE_CHECKING:
    from datasets import IterableDataset

_LINE_SUFFIXES = (*JSON_LINES_SUFFIXES, ".txt")
_SNIFFED_BYTES = 1 << 16
_FINGERPRINT_DOCUMENTS = 100

_Answer = TypeVar("_Answer")


@dataclass
class HubCorpus:
    """A language's JSON Lines or text files on the Hub, which are read in ranges."""

    settings: DataSettings
    files: list[HubFile]
    revision: str
    retry_policy: RetryPolicy
    range_bytes: int = STREAMING_RANGE_BYTES

    def reader(self, position: Position, on_error: OnError | None) -> Reader:
        """Starts a pass at `position`."""
        if isinstance(position, dict):
            # An old run: the first release read through `datasets`, and counted records from the
            # first file on.
            position = [0, position["records"]]
        return _HubReader(self, position, on_error)

    def identity(self) -> str:
        """Always the same, because a run keeps to one commit."""
        return "streamed"

    def fingerprint(self) -> str:
        """The commit, which fixes the files' content."""
        return self.revision

    def describe(self) -> str:
        """The first file, the commit, and the field that is read."""
        files = describe_files(self.files[0].name, len(self.files))
        return f"{files} (streamed at {self.revision[:8]}; reading {self.settings.text_field})"

    def size(self) -> float:
        """The bytes of the files as they are stored."""
        return sum(file.size for file in self.files)

    def sample(self) -> Sample | None:
        """Counts the first lines of the first file."""
        with open_hub_file(self.files[0], self.retry_policy) as stream:
            lines, sampled_bytes = sample_line_count(stream)
        if not lines:
            return None
        return Sample(lines, sampled_bytes / self.size())

    def partitions(self, position: Position, most: int) -> list[Partition]:
        """Divides the files from `position` on. They will be read through, so in larger ranges."""
        partitions = []
        for files, start in divide_files(self.files, position, most):
            corpus = HubCorpus(self.settings, files, self.revision, self.retry_policy, BULK_RANGE_BYTES)
            partitions.append(Partition(corpus, start, int(corpus.size())))
        return partitions


class _HubReader:
    """Counts records as `datasets` does, so that the first release's positions still hold."""

    def __init__(self, corpus: HubCorpus, position: Position, on_error: OnError | None) -> None:
        self._corpus = corpus
        self._on_error = on_error
        self._file_index, self._records_to_skip = file_position(position)
        self._records_read = 0

    def __iter__(self) -> Iterator[str]:
        while self._file_index < len(self._corpus.files):
            yield from self._documents_of(self._corpus.files[self._file_index])
            self._file_index += 1
            # A position of the first release may lie beyond this file.
            self._records_to_skip = max(self._records_to_skip - self._records_read, 0)
            self._records_read = 0

    def position(self) -> Position:
        """The current file, and how many of its records have been read."""
        return [self._file_index, max(self._records_read, self._records_to_skip)]

    def _documents_of(self, file: HubFile) -> Iterator[str]:
        corpus = self._corpus
        is_json = format_suffix(file.name) in JSON_LINES_SUFFIXES
        with open_hub_file(file, corpus.retry_policy, corpus.range_bytes) as stream:
            lines = stream_lines(stream, file.name, corpus.settings.encoding, self._report_if_new)
            for number, line in lines:
                if is_json and not line.strip():
                    continue  # in a text file, a blank line counts as a record
                self._records_read += 1
                if self._records_read <= self._records_to_skip:
                    continue
                text = line
                if is_json:
                    text = self._text_field(line, f"{file.name}, line {number}")
                if text.strip():
                    yield text

    def _text_field(self, line: str, where: str) -> str:
        """The text of a JSON record. It is empty if the record is bad and may be skipped."""
        name = self._corpus.settings.text_field
        try:
            return check_text_fields(parse_object(line, where), [name], where)[name]
        except MyT5Error as error:
            report(error, self._on_error)
            return ""

    def _report_if_new(self, error: MyT5Error) -> None:
        """Bad lines before the position were counted when they were first met."""
        if self._records_read >= self._records_to_skip:
            report(error, self._on_error)


def find_hub_corpora(
    settings: DataSettings, languages: list[str], retry_policy: RetryPolicy
) -> dict[str, HubCorpus] | None:
    """Lists each language's files on the Hub.

    Returns None unless `data_files` names JSON Lines or text files in one repository.
    """
    source = settings.dataset
    if source is None or source.name or not source.data_files or source.split != "train":
        return None
    repo = expand_path(source.path)
    pattern = expand_path(source.data_files).removeprefix("./")
    if not is_repo_name(repo) or "://" in pattern:
        return None

    listing = HubListing(repo, source.revision, retry_policy)
    corpora = {}
    for language in languages:
        language_pattern = expand_path(pattern, language)
        files = listing.matching(language_pattern)
        if not files:
            raise NotFoundError(f"the dataset {repo} has no file like {language_pattern}")
        if any(format_suffix(file.name) not in _LINE_SUFFIXES for file in files):
            return None
        corpora[language] = HubCorpus(settings, files, listing.revision, retry_policy)
    if _is_one_json_document(corpora[languages[0]].files[0], retry_policy):
        return None
    return corpora


def _is_one_json_document(file: HubFile, retry_policy: RetryPolicy) -> bool:
    """A `.json` file may hold JSON Lines, as mC4's do, or one document."""
    if format_suffix(file.name) != ".json":
        return False
    with open_hub_file(file, retry_policy) as stream:
        start = stream.read(_SNIFFED_BYTES).decode(errors="replace")
    return is_one_document(start.split("\n"))


class DatasetSource(NamedTuple):
    """The arguments of `datasets.load_dataset` for one language."""

    path: str
    name: str | None
    split: str
    data_files: str | None


@dataclass
class DatasetCorpus:
    """One language of a dataset that the `datasets` library streams."""

    settings: DataSettings
    language: str
    retry_policy: RetryPolicy = field(default_factory=RetryPolicy)

    def reader(self, position: Position, on_error: OnError | None) -> Reader:
        """Starts a pass at `position`."""
        return _DatasetReader(self, position, on_error)

    def source(self) -> DatasetSource:
        """The recipe's dataset, with this language filled in."""
        dataset = self._dataset_settings()
        path = expand_path(dataset.path, self.language)
        name = self._for_language(dataset.name)
        return DatasetSource(path, name, dataset.split, self._for_language(dataset.data_files))

    def identity(self) -> str:
        """Always the same, as `datasets` tells nothing cheaply about a stream."""
        return "streamed"

    def fingerprint(self) -> str:
        """A hash of the files if they are local, and otherwise of the first documents."""
        source = self.source()
        if source.data_files and "/" not in source.path:  # a loader such as `json`, not a repository
            local_files = matching_files(source.data_files)
            if local_files:
                return fingerprint_files(local_files)
        reader = self.reader(None, lambda error: None)
        documents = list(islice(reader, _FINGERPRINT_DOCUMENTS))
        return hashlib.sha256(json.dumps(documents).encode()).hexdigest()[:16]

    def describe(self) -> str:
        """The source, and the field that is read."""
        source = " ".join(part for part in self.source() if part)
        return f"{source} (streamed; reading {self.settings.text_field})"

    def size(self) -> float:
        """The bytes of the files as they are stored."""
        return self.call_with_retries(dataset_bytes)

    def sample(self) -> Sample | None:
        """Takes the number of records from the dataset's card, if that has it."""
        records = self.call_with_retries(dataset_records)
        if not records:
            return None
        return Sample(min(records, SAMPLED_DOCUMENTS), min(SAMPLED_DOCUMENTS / records, 1.0))

    def partitions(self, position: Position, most: int) -> list[Partition]:
        """One partition, as a stream cannot be divided."""
        return [Partition(self, position, 1)]

    def call_with_retries(self, request: Callable[..., _Answer]) -> _Answer:
        """Calls a function of `hub.datasets` with the source and its revision."""
        source = self.source()
        revision = self._dataset_settings().revision
        return self.retry_policy.retry(source.path, lambda: request(*source, revision=revision))

    def _dataset_settings(self) -> DatasetSettings:
        assert self.settings.dataset is not None
        return self.settings.dataset

    def _for_language(self, pattern: str | None) -> str | None:
        if not pattern:
            return pattern
        return expand_path(pattern, self.language)


class _DatasetReader:
    """Reads in order, without the shuffling of `datasets`, whose buffer is lost on resuming."""

    def __init__(self, corpus: DatasetCorpus, position: Position, on_error: OnError | None) -> None:
        assert not isinstance(position, list)
        self._corpus = corpus
        self._on_error = on_error
        self._path = corpus.source().path
        self._last_position = position or None
        self._records_read = position["records"] if position else 0
        self._dataset: IterableDataset | None = None
        self._stream: Iterator[Record] | None = None

    def __iter__(self) -> Iterator[str]:
        where = f"{self._path} ({self._corpus.language})"
        text_field = self._corpus.settings.text_field
        while True:
            record = self._corpus.retry_policy.retry(where, self._next_record)
            if record is None:
                return
            self._records_read += 1
            try:
                text = dataset_text(record, text_field, f"{where}, record {self._records_read}")
            except MyT5Error as error:
                report(error, self._on_error)
                continue
            if text.strip():
                yield text

    def position(self) -> Position:
        """The library's own state, and how many records have been read."""
        if self._stream is not None and self._records_read:
            assert self._dataset is not None
            state = self._dataset.state_dict()
            self._last_position = {"state": state, "records": self._records_read}
        return self._last_position

    def _next_record(self) -> Record | None:
        # The stream is put back only on success, so that the try after a fault opens a new one.
        stream = self._stream
        self._stream = None
        with using_datasets(self._path, self._corpus.language):
            if stream is None:
                stream = self._open_stream()
            record = next(stream, None)
        self._stream = stream
        return record

    def _open_stream(self) -> Iterator[Record]:
        """Opens the stream at the last position that was asked for, and skips what came since."""
        self._dataset = self._corpus.call_with_retries(stream_dataset)
        records_to_skip = self._records_read
        if self._last_position:
            self._dataset.load_state_dict(self._last_position["state"])
            records_to_skip -= self._last_position["records"]
        return islice(self._dataset, records_to_skip, None)
