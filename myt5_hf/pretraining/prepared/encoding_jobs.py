"""Encodes one lane of a language into shards, and notes its place after each."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from myt5_hf.codec.codec import Codec
from myt5_hf.codec.unicode_form import Form, normalised
from myt5_hf.diagnostics import visible
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import PARTIAL_SUFFIX
from myt5_hf.files.records import Record
from myt5_hf.pretraining.mixture import BLOCK_CHARACTERS, REPORTED_BAD_RECORDS, encode_documents
from myt5_hf.pretraining.prepared import shards as layout
from myt5_hf.pretraining.readers import Lane, take_documents

SHARD_BYTES = 32 << 20
_SMALLEST_BLOCK_CHARACTERS = 1 << 12


@dataclass(frozen=True)
class LaneJob:
    folder: Path
    name: str
    plan: str
    """The plan's checksum."""
    language: str
    index: int
    quota: int | None
    """The ids to take; None for all."""
    spelled_share: float = 0.0
    form: Form | None = None

    @property
    def record_path(self) -> Path:
        return self.folder / layout.PROGRESS / f"{self.name}.json"

    def progress(self, check: Callable[[Path, layout.StoredFile], Any] = layout.check_size) -> Record | None:
        """None if it has not begun, or must begin again."""
        with suppress(MyT5Error):
            if (record := layout.read_record(self.record_path))["plan"] == self.plan:
                for file in layout.files_of(record["shards"]):
                    check(self.folder, file)
                return record
        return None


def ids_in(progress: Record | None) -> int:
    return sum(shard["data"]["bytes"] for shard in progress["shards"]) if progress else 0


class LaneWriter:
    def __init__(
        self, job: LaneJob, lane: Lane, progress: Record | None, skip_bad_records: bool, threads: int, shard_bytes: int
    ) -> None:
        self.job, self.corpus, self.skips = job, lane.corpus, skip_bad_records
        self.threads, self.shard_bytes = threads, shard_bytes
        fresh = {"plan": job.plan, "shards": [], "position": lane.position, "bad_records": 0}
        self.progress: Record = progress or fresh | {"done": False, "whole": False}

    def run(self, codec: Codec, report: Callable[[int], Any]) -> None:
        job, progress = self.job, self.progress
        shards = (job.folder / layout.SHARDS).glob(f".{job.name}-*{PARTIAL_SUFFIX}")
        for stale in chain(shards, job.record_path.parent.glob(f".{job.record_path.name}.*{PARTIAL_SUFFIX}")):
            stale.unlink()
        reader = self.corpus.reader(progress["position"], self._skip if self.skips else None)
        blocks = self._blocks(codec, iter(reader), report)
        for first in blocks:
            progress["shards"].append(self._write_shard(chain([first], blocks)))
            if not progress["done"]:
                layout.write_record(job.record_path, progress | {"position": reader.position()})
        layout.write_record(job.record_path, progress | {"position": None})

    def _skip(self, error: MyT5Error) -> None:
        self.progress["bad_records"] += 1
        if self.progress["bad_records"] <= REPORTED_BAD_RECORDS:
            warnings.warn(f"skipped {error}", stacklevel=1)

    def _blocks(self, codec: Codec, documents: Iterator[str], report: Callable[[int], Any]) -> Iterator[Any]:
        """The bytes of some documents, each with its end mark, and where each ends."""
        left = (sys.maxsize if self.job.quota is None else self.job.quota) - ids_in(self.progress)
        while not self.progress["done"]:
            if retry_policy := getattr(self.corpus, "patience", None):
                retry_policy.renew()
            texts = take_documents(
                documents, min(max(left, _SMALLEST_BLOCK_CHARACTERS), BLOCK_CHARACTERS, self.shard_bytes)
            )
            if not texts:
                self.progress |= {"done": True, "whole": True}
                return
            texts = [normalised(text, self.job.form) for text in texts]
            data, offsets = encode_documents(codec, texts, self.job.spelled_share, self.threads)
            if (data == layout.DOCUMENT_END).any():
                raise MyT5Error(f"{codec.maps!r} uses the byte ff, with which a shard ends its documents")
            ends = offsets[1:] + np.arange(1, len(offsets))
            ends = ends[: np.searchsorted(ends, left) + 1]
            left -= int(ends[-1])
            self.progress["done"] = left <= 0
            report(int(ends[-1]))
            yield np.insert(data, offsets[1:], layout.DOCUMENT_END)[: ends[-1]], ends

    def _write_shard(self, blocks: Iterator[Any]) -> layout.Shard:
        stem, documents = f"{layout.SHARDS}/{self.job.name}-{len(self.progress['shards']):05d}", 0
        with (
            layout.write_stored(self.job.folder, stem + layout.DATA_SUFFIX) as data,
            layout.write_stored(self.job.folder, stem + layout.OFFSETS_SUFFIX) as offsets,
        ):
            offsets.write(bytes(8))
            for block, ends in blocks:
                offsets.write((ends + data.size).astype("<i8").tobytes())
                data.write(block.tobytes())
                documents += len(ends)
                if data.size >= self.shard_bytes:
                    break
        return {"documents": documents, "data": data.stored(), "offsets": offsets.stored()}


_worker: dict[str, Any] = {}


def set_up_worker(codec: Codec, counter: Any) -> None:
    _worker.update(codec=codec, counter=counter)
    warnings.showwarning = lambda message, *_, **__: print(f"myt5: warning: {visible(str(message))}", file=sys.stderr)


def run_in_worker(writer: LaneWriter) -> None:
    def report(ids: int) -> None:
        with _worker["counter"].get_lock():
            _worker["counter"].value += ids

    writer.run(_worker["codec"], report)
