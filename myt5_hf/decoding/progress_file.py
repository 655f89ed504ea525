"""Saves a long run's outputs as they come, so that an interrupted run can resume.

The file is JSON Lines, hidden beside the output. Its first line says what the run is: the model and
the settings. Each further line holds a key for one input, that input's outputs, the indices of
those that were cut, and their probabilities. With `chunk`, each piece of an input has a line of its own.
"""

import hashlib
import json
import os
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from myt5_hf.compat.releases import EARLIER_GENERATION_SETTINGS
from myt5_hf.decoding.settings import Candidate, CutText, Word
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import PARTIAL_SUFFIX
from myt5_hf.files.recipes import differences
from myt5_hf.files.records import Record, check_format

PROGRESS_FORMAT_VERSION = 1
_LISTED_CHANGES = 8


class ProgressFile:
    """The progress file of one output. Opening it reads what an earlier run has finished.

    Args:
        output: The file that the run writes in the end.
        identity: All that decides the outputs. A run resumes only one with the same identity.
        must_resume: Refuse to start again if the unfinished run differs.
    """

    def __init__(self, output: Path, identity: Record, must_resume: bool) -> None:
        self.path = output.with_name(f".{output.name}.progress")
        self._done: dict[str, list[Candidate]] = {}
        self._needs_probabilities = bool(identity.get("scores"))
        identity = json.loads(json.dumps(identity))  # as it would be read back: lists for tuples

        usable_bytes = 0
        if self.path.exists():
            usable_bytes = self._read(identity, must_resume)
            _remove_partial_outputs(output)

        output.parent.mkdir(parents=True, exist_ok=True)
        self._file = open(self.path, "ab")  # noqa: SIM115
        self._file.truncate(usable_bytes)
        with suppress(OSError):  # if there is an output already, this file is as private as that
            os.chmod(self.path, output.stat().st_mode)
        if not usable_bytes:
            self._write({"format_version": PROGRESS_FORMAT_VERSION, "identity": identity})

    def recall(self, number: int, text: str, piece: int | None = None) -> list[Candidate] | None:
        """The outputs that the earlier run made for this text on this line, if it got so far."""
        found = self._done.pop(_key(number, text, piece), None)
        return None if found and self._needs_probabilities and found[0].log_probability is None else found

    def note(self, number: int, text: str, candidates: list[Candidate], piece: int | None = None) -> None:
        """Saves the outputs for this text on this line. `piece` is its place in the line, if that was cut."""
        cut = [index for index, candidate in enumerate(candidates) if candidate.cut]
        self._write(
            [_key(number, text, piece), candidates, cut, [[one.log_probability, one.words] for one in candidates]]
        )

    def remove(self) -> None:
        """Deletes the file, once the output is complete."""
        self._file.close()
        self.path.unlink()

    def _read(self, identity: Record, must_resume: bool) -> int:
        """Reads the finished outputs, and returns how many of the file's bytes can be kept."""
        usable_bytes = 0
        # The interruption may have damaged the last line. Reading stops there.
        with open(self.path, "rb") as file, suppress(json.JSONDecodeError, UnicodeDecodeError):
            for line in file:
                if not line.endswith(b"\n"):
                    break
                record = json.loads(line)
                if usable_bytes:
                    self._done[record[0]] = _candidates(*record[1:])
                elif not self._is_same_run(record, identity, must_resume):
                    return 0
                usable_bytes += len(line)
        if self._done:
            message = f"resuming after the {len(self._done):,} outputs of an unfinished run"
            warnings.warn(message, stacklevel=1)
        return usable_bytes

    def _is_same_run(self, header: Record, identity: Record, must_resume: bool) -> bool:
        """Whether the header is of this run. If not, it warns, or with `must_resume` raises."""
        stored = check_format(header, PROGRESS_FORMAT_VERSION, self.path)["identity"]
        earlier = {name: value for name, value in EARLIER_GENERATION_SETTINGS.items() if name in identity}
        changes = list(differences(earlier | stored, identity))
        if not changes:
            return True
        if must_resume:
            listed = "; ".join(changes[:_LISTED_CHANGES])
            raise MyT5Error(f"cannot resume, as this run differs: {listed}")
        warnings.warn(f"starting again, as the unfinished run differs: {changes[0]}", stacklevel=1)
        return False

    def _write(self, record: object) -> None:
        self._file.write(json.dumps(record).encode() + b"\n")
        self._file.flush()


def _key(number: int, text: str, piece: int | None) -> str:
    """Names an input by its line and its text, so that an edited line is generated again."""
    digest = hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8)
    place = f"{number}" if piece is None else f"{number}.{piece}"
    return f"{place}-{digest.hexdigest()}"


def _candidates(
    outputs: list[list[Any]], cut: Sequence[int] = (), probabilities: Sequence[Any] = ()
) -> list[Candidate]:
    """One input's outputs as they were saved. Files of earlier releases have only their texts and scores."""
    candidates = [
        Candidate(CutText(text) if index in cut else text, score) for index, (text, score) in enumerate(outputs)
    ]
    for candidate, (log_probability, words) in zip(candidates, probabilities, strict=False):
        candidate.with_probabilities(log_probability, words and [Word(*word) for word in words])
    return candidates


def _remove_partial_outputs(output: Path) -> None:
    """Deletes the temporary files that interrupted runs were writing this output to."""
    for partial in output.parent.glob(f".*{PARTIAL_SUFFIX}"):
        if partial.name.rsplit(".", 2)[0] == f".{output.name}":
            partial.unlink()
