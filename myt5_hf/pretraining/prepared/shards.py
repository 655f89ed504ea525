"""The files of a prepared corpus, and checking them."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TypedDict

from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import write_file, write_json
from myt5_hf.files.records import Record, check_format, read_json
from myt5_hf.resources import cache_folder

PREPARED_FORMAT_VERSION = 1
MANIFEST, PLAN = "manifest.json", "plan.json"
SHARDS, HELD_OUT, PROGRESS = "shards", "held_out", "progress"
DATA_SUFFIX, OFFSETS_SUFFIX = ".myte", ".offsets"
DOCUMENT_END = 0xFF
"""Follows each document in a shard, so that any stretch of ids takes one read. Neither UTF-8 nor a code has it."""
EARLIER_DATA_SETTINGS = {"spelled_share": 0.0, "normalise": None}
"""How the releases that did not record these settings prepared a corpus."""
_KIND = "prepared_corpus"
# Smaller files are checked anew each time.
_REMEMBERED_BYTES = 8 << 20
_MEND = "copy it again, or run the same `myt5 prepare` command to make it anew"


class StoredFile(TypedDict):
    file: str
    bytes: int
    sha256: str


class Shard(TypedDict):
    documents: int
    data: StoredFile
    offsets: StoredFile


def is_prepared(folder: Path) -> bool:
    """Also if it is unfinished or damaged, so that its files are never taken for text."""
    for name in (MANIFEST, PLAN):
        with suppress(MyT5Error):
            if (folder / name).is_file() and read_json(folder / name).get("kind") == _KIND:
                return True
    return any((folder / SHARDS).glob(f"*{DATA_SUFFIX}"))


def checksum(record: Any) -> str:
    return hashlib.sha256(json.dumps(record).encode()).hexdigest()


def write_record(path: Path, record: Record) -> None:
    headed = {"format_version": PREPARED_FORMAT_VERSION, "kind": _KIND} | record
    write_json(path, headed | {"checksum": checksum(headed)}, force=True)


def read_record(path: Path) -> Record:
    record = check_format(read_json(path), PREPARED_FORMAT_VERSION, path)
    if record.pop("checksum", None) != checksum(record):
        raise MyT5Error(f"{path} was altered: its checksum does not match; {_MEND}")
    return {key: value for key, value in record.items() if key not in ("format_version", "kind")}


def read_manifest(folder: Path) -> Record:
    if not (folder / MANIFEST).exists():
        raise MyT5Error(f"{folder} has no {MANIFEST}, so it is unfinished; run the same `myt5 prepare` command again")
    return read_record(folder / MANIFEST)


def read_held_out(folder: Path, stored: StoredFile) -> list[str]:
    """One language's validation documents."""
    lines = (folder / stored["file"]).read_bytes().splitlines()
    return [json.loads(line)["text"] for line in lines]


class FileWriter:
    def __init__(self, name: str, file: IO[bytes]) -> None:
        self._name, self._file, self._digest, self.size = name, file, hashlib.sha256(), 0

    def write(self, data: bytes) -> None:
        self._digest.update(data)
        self.size += self._file.write(data)

    def stored(self) -> StoredFile:
        return {"file": self._name, "bytes": self.size, "sha256": self._digest.hexdigest()}


@contextmanager
def write_stored(folder: Path, name: str) -> Iterator[FileWriter]:
    with write_file(folder / name, force=True) as file:
        yield FileWriter(name, file)


def files_of(shards: Iterable[Shard]) -> list[StoredFile]:
    return [file for shard in shards for file in (shard["data"], shard["offsets"])]


def check_size(folder: Path, stored: StoredFile) -> os.stat_result:
    path = folder / stored["file"]
    if not path.is_file():
        raise MyT5Error(f"{path} is missing; {_MEND}")
    if (status := path.stat()).st_size != stored["bytes"]:
        raise MyT5Error(f"{path} has {status.st_size:,} bytes, not the {stored['bytes']:,} that were written; {_MEND}")
    return status


def check_content(folder: Path, stored: StoredFile) -> None:
    """A large file that has passed is not read again until it changes. No tool can set back its change time."""
    path, status = folder / stored["file"], check_size(folder, stored)
    state = [str(path.resolve()), stored["sha256"], status.st_ino, status.st_mtime_ns, status.st_ctime_ns]
    passed = cache_folder(f"checked-shards-v{PREPARED_FORMAT_VERSION}") / checksum(state)
    if passed.exists():
        return
    digest = hashlib.sha256()
    with open(path, "rb") as file:
        while chunk := file.read(1 << 20):
            digest.update(chunk)
    if digest.hexdigest() != stored["sha256"]:
        raise MyT5Error(f"{path} was altered: its checksum does not match; {_MEND}")
    if status.st_size >= _REMEMBERED_BYTES and os.name == "posix":
        with suppress(OSError):
            passed.parent.mkdir(parents=True, exist_ok=True)
            passed.touch()
