"""Encodes one partition of a language into shards, in this process or in a worker.

After each shard a job writes a progress file with its position, from which it can resume.
"""

import logging
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, wait
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from myt5_hf.codec.codec import Codec
from myt5_hf.codec.unicode_form import Form, normalised
from myt5_hf.diagnostics import logger, visible
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import PARTIAL_SUFFIX
from myt5_hf.files.records import Record
from myt5_hf.pretraining.mixture import BLOCK_CHARACTERS, REPORTED_BAD_RECORDS, encode_documents
from myt5_hf.pretraining.prepared import shards
from myt5_hf.pretraining.readers import Partition, take_documents
from myt5_hf.pretraining.remote_readers import DatasetCorpus, HubCorpus
from myt5_hf.process import SPAWN, worker_pool

if TYPE_CHECKING:
    from multiprocessing.queues import SimpleQueue
    from multiprocessing.sharedctypes import Synchronized

SHARD_BYTES = 32 << 20
_SMALLEST_BLOCK_CHARACTERS = 1 << 12
_POLL_SECONDS = 0.5

ReportIds = Callable[[int], object]
"""Is told how many more ids have been encoded."""
_CheckFile = Callable[[Path, shards.StoredFile], object]


@dataclass(frozen=True)
class EncodingJob:
    """What is to be taken from one partition, and where it goes."""

    folder: Path
    name: str
    """The start of its files' names."""
    plan: str
    """The plan's checksum."""
    language: str
    index: int
    """Which of the language's partitions it reads."""
    quota: int | None
    """The ids to take; None for all."""
    spelled_share: float = 0.0
    form: Form | None = None

    @property
    def record_path(self) -> Path:
        """The job's progress file."""
        return self.folder / shards.PROGRESS / f"{self.name}.json"

    def progress(self, check: _CheckFile = shards.check_size) -> Record | None:
        """Reads the progress file, and checks the shards that it lists.

        Returns None if the job has not begun, or must begin again.
        """
        try:
            record = shards.read_record(self.record_path)
            if record["plan"] != self.plan:
                return None
            for file in shards.files_of(record["shards"]):
                check(self.folder, file)
        except MyT5Error:
            return None
        return record


def ids_in(progress: Record | None) -> int:
    """How many ids a job has written so far."""
    if not progress:
        return 0
    return sum(shard["data"]["bytes"] for shard in progress["shards"])


@dataclass(frozen=True)
class _Block:
    """Some encoded documents, each with its end mark."""

    data: NDArray[np.uint8]
    ends: NDArray[np.int64]


class ShardWriter:
    """Carries out one job, from where its `progress` stands. It can be sent to a worker."""

    def __init__(
        self,
        job: EncodingJob,
        partition: Partition,
        progress: Record | None,
        skip_bad_records: bool,
        threads: int,
        shard_bytes: int,
    ) -> None:
        self.job = job
        self.corpus = partition.corpus
        self.skip_bad_records = skip_bad_records
        self.threads = threads
        self.shard_bytes = shard_bytes
        self.progress: Record = progress or {
            "plan": job.plan,
            "shards": [],
            "position": partition.position,
            "bad_records": 0,
            "done": False,
            "whole": False,  # whether the text ended before the quota was reached
        }

    def run(self, codec: Codec, report: ReportIds) -> None:
        """Writes shards until the quota is reached or the text ends."""
        self._remove_partial_files()
        on_error = self._count_bad_record if self.skip_bad_records else None
        reader = self.corpus.reader(self.progress["position"], on_error)
        blocks = self._blocks(codec, iter(reader), report)
        # A shard is begun only once it has a block, and then takes further ones until it is full.
        for first_block in blocks:
            self.progress["shards"].append(self._write_shard(chain([first_block], blocks)))
            if not self.progress["done"]:
                position = reader.position()
                shards.write_record(self.job.record_path, self.progress | {"position": position})
        shards.write_record(self.job.record_path, self.progress | {"position": None})

    def _remove_partial_files(self) -> None:
        """Removes what this job left when it was killed. Other jobs may be writing theirs."""
        job = self.job
        stale = list((job.folder / shards.SHARDS).glob(f".{job.name}-*{PARTIAL_SUFFIX}"))
        stale += job.record_path.parent.glob(f".{job.record_path.name}.*{PARTIAL_SUFFIX}")
        for path in stale:
            path.unlink()

    def _count_bad_record(self, error: MyT5Error) -> None:
        self.progress["bad_records"] += 1
        if self.progress["bad_records"] <= REPORTED_BAD_RECORDS:
            warnings.warn(f"skipped {error}", stacklevel=1)

    def _blocks(self, codec: Codec, documents: Iterator[str], report: ReportIds) -> Iterator[_Block]:
        """Encodes the documents block by block, and marks the job as done at the end."""
        quota = sys.maxsize if self.job.quota is None else self.job.quota
        ids_left = quota - ids_in(self.progress)
        while not self.progress["done"]:
            if isinstance(self.corpus, (HubCorpus, DatasetCorpus)):
                self.corpus.retry_policy.renew()  # each block may wait out an outage of its own
            wanted = max(ids_left, _SMALLEST_BLOCK_CHARACTERS)
            texts = take_documents(documents, min(wanted, BLOCK_CHARACTERS, self.shard_bytes))
            if not texts:
                self.progress |= {"done": True, "whole": True}
                return
            block = self._encode(codec, texts, ids_left)
            ids_left -= len(block.data)
            self.progress["done"] = ids_left <= 0
            report(len(block.data))
            yield block

    def _encode(self, codec: Codec, texts: list[str], ids_left: int) -> _Block:
        """Encodes the texts, and keeps them up to the one that reaches `ids_left`."""
        texts = [normalised(text, self.job.form) for text in texts]
        data, offsets = encode_documents(codec, texts, self.job.spelled_share, self.threads)
        if (data == shards.DOCUMENT_END).any():
            raise MyT5Error(f"{codec.maps!r} uses the byte ff, which marks the end of a document in a prepared corpus")
        marked = np.insert(data, offsets[1:], shards.DOCUMENT_END)
        ends = offsets[1:] + np.arange(1, len(offsets))  # each mark moves the later ends
        kept_ends = ends[: np.searchsorted(ends, ids_left) + 1]
        return _Block(marked[: kept_ends[-1]], kept_ends)

    def _write_shard(self, blocks: Iterator[_Block]) -> shards.Shard:
        stem = f"{shards.SHARDS}/{self.job.name}-{len(self.progress['shards']):05d}"
        documents = 0
        with (
            shards.write_stored(self.job.folder, stem + shards.DATA_SUFFIX) as data,
            shards.write_stored(self.job.folder, stem + shards.OFFSETS_SUFFIX) as offsets,
        ):
            offsets.write(bytes(8))  # the first document starts at 0
            for block in blocks:
                offsets.write((block.ends + data.size).astype("<i8").tobytes())
                data.write(block.data.tobytes())
                documents += len(block.ends)
                if data.size >= self.shard_bytes:
                    break
        return {"documents": documents, "data": data.stored(), "offsets": offsets.stored()}


def run_in_pool(writers: list[ShardWriter], codec: Codec, workers: int, report: ReportIds) -> None:
    """Runs the writers in worker processes.

    Workers print nothing. Their progress and messages are passed on here, where the user's
    settings for logging apply.
    """
    counter = SPAWN.Value("q", 0)
    messages = SPAWN.SimpleQueue()
    reported = 0
    try:
        with worker_pool(workers, set_up_worker, codec, counter, messages) as pool:
            running = {pool.submit(run_in_worker, writer) for writer in writers}
            while running:
                ended, running = wait(running, _POLL_SECONDS, FIRST_EXCEPTION)
                _log_messages(messages)
                for future in ended:
                    future.result()
                encoded = counter.get_obj().value  # without the lock, which a killed worker may hold
                report(encoded - reported)
                reported = encoded
    except BrokenProcessPool:
        advice = "run again, with fewer --workers"
        raise MyT5Error(f"a worker was killed, perhaps because memory ran out; {advice}") from None
    finally:
        messages.close()


def _log_messages(messages: "SimpleQueue[tuple[int, str]]") -> None:
    while not messages.empty():
        level, text = messages.get()
        logger.log(level, "%s", text)


class _Worker:
    """What a worker process was set up with."""

    codec: Codec
    counter: "Synchronized[int]"


class _SendToParent(logging.Handler):
    """Puts a worker's messages into a queue."""

    def __init__(self, messages: "SimpleQueue[tuple[int, str]]") -> None:
        super().__init__()
        self._messages = messages

    def emit(self, record: logging.LogRecord) -> None:
        """Sends the record's level and text."""
        self._messages.put((record.levelno, record.getMessage()))


def set_up_worker(
    codec: Codec,
    counter: "Synchronized[int]",
    messages: "SimpleQueue[tuple[int, str]] | None" = None,
) -> None:
    """Runs once in each worker. Its warnings go to the logger, and from there into `messages`."""
    _Worker.codec = codec
    _Worker.counter = counter
    warnings.showwarning = _log_warning
    if messages is not None:
        logger.addHandler(_SendToParent(messages))
        logger.propagate = False


def _log_warning(message: Warning | str, *_details: object, **_more_details: object) -> None:
    logger.warning("myt5: warning: %s", visible(str(message)))


def run_in_worker(writer: ShardWriter) -> None:
    """Runs one writer in a worker that has been set up."""
    writer.run(_Worker.codec, _add_to_counter)


def _add_to_counter(ids: int) -> None:
    with _Worker.counter.get_lock():
        _Worker.counter.value += ids
