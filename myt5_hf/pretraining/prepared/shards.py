"""The files of a prepared corpus: writing them, reading them, and checking them.

    manifest.json       the settings, and each file's size and checksum; it is written last
    shards/*.myte       encoded documents, each followed by `DOCUMENT_END`
    shards/*.offsets    where each document starts, as little-endian int64
    held_out/*.jsonl    each language's validation documents, as text
    plan.json           what is to be written
    progress/*.json     how far each encoding job has come

The JSON files are called records here. Each carries a checksum of itself.
"""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, TypedDict

from myt5_hf.compat.releases import EARLIER_DATA_SETTINGS
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import write_file, write_json
from myt5_hf.files.records import Record, check_format, read_json
from myt5_hf.pretraining.recipe import (
    NEWEST_FORMAT_VERSION,
    format_version_for,
)
from myt5_hf.resources import cache_folder

PREPARED_FORMAT_VERSION = 1
"""That of a record which needs no later one. See `format_version_for`."""
MANIFEST = "manifest.json"
PLAN = "plan.json"
SHARDS = "shards"
HELD_OUT = "held_out"
PROGRESS = "progress"
DATA_SUFFIX = ".myte"
OFFSETS_SUFFIX = ".offsets"
DOCUMENT_END = 0xFF
"""Stands for the eos, so that any stretch of ids takes one read. Neither UTF-8 nor a code has it."""

_KIND = "prepared_corpus"
_REMEMBERED_BYTES = 8 << 20  # smaller files are checked anew each time
_CHUNK_BYTES = 1 << 20
_HOW_TO_MEND = "copy it again, or run the same `myt5 prepare` command to recreate it"


class StoredFile(TypedDict):
    """A file as the records list it. Its path is relative to the corpus's folder."""

    file: str
    bytes: int
    sha256: str


class Shard(TypedDict):
    """The two files of a shard."""

    documents: int
    data: StoredFile
    offsets: StoredFile


def is_prepared(folder: Path) -> bool:
    """Whether `myt5 prepare` wrote this folder.

    An unfinished or damaged one counts too, so that its files are never taken for text.
    """
    for path in (folder / MANIFEST, folder / PLAN):
        with suppress(MyT5Error):
            if path.is_file() and read_json(path).get("kind") == _KIND:
                return True
    return any((folder / SHARDS).glob(f"*{DATA_SUFFIX}"))


def read_manifest(folder: Path) -> Record:
    """The manifest of a finished corpus."""
    if not (folder / MANIFEST).exists():
        advice = "run the same `myt5 prepare` command again"
        raise MyT5Error(f"{folder} has no {MANIFEST}, so it is unfinished; {advice}")
    return read_record(folder / MANIFEST)


def read_record(path: Path) -> Record:
    """Reads and checks what `write_record` wrote."""
    record = check_format(read_json(path), NEWEST_FORMAT_VERSION, path)
    if record["format_version"] > _format_version(record):
        raise MyT5Error(
            f"{path} has format version {record['format_version']} for a reason that this release "
            "does not know: upgrade myt5-hf"
        )
    stored_checksum = record.pop("checksum", None)
    if stored_checksum != checksum(record):
        raise _altered(path)
    return {key: value for key, value in record.items() if key not in ("format_version", "kind")}


def write_record(path: Path, record: Record) -> None:
    """Writes a record with its format version and checksum, replacing any earlier one."""
    with_header = {"format_version": _format_version(record), "kind": _KIND} | record
    write_json(path, with_header | {"checksum": checksum(with_header)}, force=True)


def _format_version(record: Record) -> int:
    """The version that a record needs. A plan nests its settings, and a progress file has none."""
    settings = record.get("settings", record)
    return format_version_for(settings.get("data", {}))


def checksum(record: object) -> str:
    """The SHA-256 of a JSON value. The order of keys counts."""
    return hashlib.sha256(json.dumps(record).encode()).hexdigest()


def data_settings(settings: Record) -> Record:
    """The data settings of a manifest or of a plan's settings, with those that it may predate."""
    return EARLIER_DATA_SETTINGS | settings["data"]


def read_held_out(folder: Path, stored: StoredFile) -> list[str]:
    """One language's validation documents."""
    lines = (folder / stored["file"]).read_bytes().splitlines()
    return [json.loads(line)["text"] for line in lines]


class FileWriter:
    """Writes to an open file, and keeps its size and checksum."""

    def __init__(self, name: str, file: IO[bytes]) -> None:
        self.size = 0
        self._name = name
        self._file = file
        self._digest = hashlib.sha256()

    def write(self, data: bytes) -> None:
        """Appends to the file."""
        self._digest.update(data)
        self.size += self._file.write(data)

    def stored(self) -> StoredFile:
        """The file's entry for a record."""
        return {"file": self._name, "bytes": self.size, "sha256": self._digest.hexdigest()}


@contextmanager
def write_stored(folder: Path, name: str) -> Iterator[FileWriter]:
    """Opens a file of the corpus for writing. It gets its name only once it is whole."""
    with write_file(folder / name, force=True) as file:
        yield FileWriter(name, file)


def files_of(shards: Iterable[Shard]) -> list[StoredFile]:
    """Both files of each shard."""
    return [file for shard in shards for file in (shard["data"], shard["offsets"])]


def check_size(folder: Path, stored: StoredFile) -> os.stat_result:
    """Raises unless the file is there and has its recorded size. Returns its status."""
    path = folder / stored["file"]
    if not path.is_file():
        raise MyT5Error(f"{path} is missing; {_HOW_TO_MEND}")
    status = path.stat()
    if status.st_size != stored["bytes"]:
        raise MyT5Error(
            f"{path} has {status.st_size:,} bytes, not the {stored['bytes']:,} that were written; {_HOW_TO_MEND}"
        )
    return status


def check_content(folder: Path, stored: StoredFile) -> None:
    """Raises unless the file has its recorded checksum.

    A large file that has passed leaves a mark in the cache, and is not read again until it changes.
    """
    path = folder / stored["file"]
    status = check_size(folder, stored)
    # Tools can set a file's modification time back, but not its change time.
    times = [status.st_mtime_ns, status.st_ctime_ns]
    file_state = [str(path.resolve()), stored["sha256"], status.st_ino, *times]
    mark = cache_folder(f"checked-shards-v{PREPARED_FORMAT_VERSION}") / checksum(file_state)
    if mark.exists():
        return
    if _file_sha256(path) != stored["sha256"]:
        raise _altered(path)
    # On Windows, `st_ctime` is the time of creation.
    if status.st_size >= _REMEMBERED_BYTES and os.name == "posix":
        with suppress(OSError):
            mark.parent.mkdir(parents=True, exist_ok=True)
            mark.touch()


def _file_sha256(path: Path) -> str:
    digest = hashlib.sha256()
    with open(path, "rb") as file:
        while chunk := file.read(_CHUNK_BYTES):
            digest.update(chunk)
    return digest.hexdigest()


def _altered(path: Path) -> MyT5Error:
    return MyT5Error(f"{path} was altered: its checksum does not match; {_HOW_TO_MEND}")
