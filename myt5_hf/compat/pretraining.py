"""Classes and functions of pretraining that had other names or arguments in earlier releases.

These need no torch. Those that do are in `pretraining_runs`.
"""

from typing import Protocol

from myt5_hf.compat.releases import CURRENT, FIRST, SECOND, Release
from myt5_hf.data.documents import CorpusListing
from myt5_hf.hub.client import RetryPolicy
from myt5_hf.hub.dataset_files import STREAMING_RANGE_BYTES, HubFile
from myt5_hf.pretraining import adaptation, readers, remote_readers
from myt5_hf.pretraining.corpora import list_files
from myt5_hf.pretraining.readers import Partition, Position
from myt5_hf.pretraining.recipe import DataSettings


def release_named(first_release: bool, second_release: bool) -> Release:
    """The value that has taken the place of these two arguments."""
    if first_release:
        return FIRST
    return SECOND if second_release else CURRENT


def list_folder(settings: DataSettings, first_release: bool = False, second_release: bool = False) -> CorpusListing:
    """The files of `settings.path` by language."""
    return list_files(settings, release_named(first_release, second_release))


def with_earlier_quotes(settings: DataSettings) -> DataSettings:
    """The settings with quotes as the second release read them."""
    return SECOND.with_its_quotes(settings)


class Corpus(readers.Corpus, Protocol):
    """One language's text."""

    def lanes(self, position: Position, most: int) -> list[Partition]:
        """Now `partitions`."""
        return self.partitions(position, most)


class FileCorpus(readers.FileCorpus):
    """A language's local files."""

    lanes = readers.FileCorpus.partitions


class HubCorpus(remote_readers.HubCorpus):
    """A language's files on the Hub."""

    lanes = remote_readers.HubCorpus.partitions

    def __init__(
        self,
        settings: DataSettings,
        files: list[HubFile],
        revision: str,
        patience: RetryPolicy,
        range_bytes: int = STREAMING_RANGE_BYTES,
    ) -> None:
        super().__init__(settings, files, revision, patience, range_bytes)

    @property
    def patience(self) -> RetryPolicy:
        """Now `retry_policy`."""
        return self.retry_policy


class DatasetCorpus(remote_readers.DatasetCorpus):
    """One language of a dataset."""

    lanes = remote_readers.DatasetCorpus.partitions
    ask = remote_readers.DatasetCorpus.call_with_retries

    def __init__(self, settings: DataSettings, language: str, patience: RetryPolicy | None = None) -> None:
        super().__init__(settings, language, patience or RetryPolicy())

    @property
    def patience(self) -> RetryPolicy:
        """Now `retry_policy`."""
        return self.retry_policy


class Parent(adaptation.ParentBaseline):
    """The model before adapting."""

    beside = adaptation.ParentBaseline.with_parent_figures
