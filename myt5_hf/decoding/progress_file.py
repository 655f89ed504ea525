"""Keeps a long run's outputs as they come, so that a killed one can go on."""

import hashlib
import json
import os
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from myt5_hf.decoding.settings import Candidate
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import PARTIAL_SUFFIX
from myt5_hf.files.recipes import differences
from myt5_hf.files.records import Record, check_format

JOURNAL_FORMAT_VERSION = 1
# How the releases that did not record these settings ran.
_EARLIER_SETTINGS = {"spelled": False, "normalise": None}


def _key(number: int, text: str) -> str:
    """An output is used again only for the same input on the same line."""
    return f"{number}-{hashlib.blake2b(text.encode(errors='surrogatepass'), digest_size=8).hexdigest()}"


class ProgressFile:
    """JSON Lines beside the output: what the run is, and then each finished input's outputs."""

    def __init__(self, output: Path, identity: dict[str, Any], must_resume: bool) -> None:
        self.path = output.with_name(f".{output.name}.progress")
        self._done: dict[str, Any] = {}
        header = json.loads(json.dumps({"format_version": JOURNAL_FORMAT_VERSION, "identity": identity}))
        whole_bytes = self._read(header["identity"], must_resume) if self.path.exists() else 0
        for abandoned in output.parent.glob(f".*{PARTIAL_SUFFIX}") if self.path.exists() else ():
            if abandoned.name.rsplit(".", 2)[0] == f".{output.name}":
                abandoned.unlink()
        output.parent.mkdir(parents=True, exist_ok=True)
        self._file = open(self.path, "ab")  # noqa: SIM115
        self._file.truncate(whole_bytes)
        with suppress(OSError):
            os.chmod(self.path, output.stat().st_mode)
        if not whole_bytes:
            self._write(header)

    def _read(self, identity: dict[str, Any], must_resume: bool) -> int:
        """Returns the size of what can be kept: a kill may have cut the last line off."""
        size = 0
        with open(self.path, "rb") as file, suppress(json.JSONDecodeError, UnicodeDecodeError):
            for line in file:
                record = json.loads(line if line.endswith(b"\n") else b"")
                if size:
                    self._done[record[0]] = record[1]
                elif changes := self._changes(record, identity):
                    if must_resume:
                        raise MyT5Error(f"cannot resume, as this run differs: {'; '.join(changes[:8])}")
                    warnings.warn(f"starting again, as the unfinished run differs: {changes[0]}", stacklevel=1)
                    return 0
                size += len(line)
        if self._done:
            warnings.warn(f"going on after the {len(self._done):,} outputs of an unfinished run", stacklevel=1)
        return size

    def _changes(self, header: Record, identity: Record) -> list[str]:
        """The settings in which this run differs from the one that wrote the header."""
        stored = check_format(header, JOURNAL_FORMAT_VERSION, self.path)["identity"]
        earlier = {name: value for name, value in _EARLIER_SETTINGS.items() if name in identity}
        return list(differences(earlier | stored, identity))

    def _write(self, record: Any) -> None:
        self._file.write(json.dumps(record).encode() + b"\n")
        self._file.flush()

    def recall(self, number: int, text: str) -> list[Candidate] | None:
        found = self._done.pop(_key(number, text), None)
        return found and [Candidate(*candidate) for candidate in found]

    def note(self, number: int, text: str, candidates: list[Candidate]) -> None:
        self._write([_key(number, text), candidates])

    def remove(self) -> None:
        self._file.close()
        self.path.unlink()
