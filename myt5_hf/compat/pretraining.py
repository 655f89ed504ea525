"""Classes of pretraining whose methods had other names in earlier releases.

These need no torch. Those that do are in `pretraining_runs`.
"""

from typing import Protocol

from myt5_hf.hub.client import RetryPolicy
from myt5_hf.hub.dataset_files import STREAMING_RANGE_BYTES, HubFile
from myt5_hf.pretraining import adaptation, readers, remote_readers
from myt5_hf.pretraining.readers import Partition, Position
from myt5_hf.pretraining.recipe import DataSettings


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
