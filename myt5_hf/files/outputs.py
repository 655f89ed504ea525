"""Writes files and folders whole or not at all, and never over existing ones unasked."""

import csv
import json
import os
import re
import shutil
import stat
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from myt5_hf.errors import MyT5Error
from myt5_hf.files.records import check_format, read_json
from myt5_hf.files.streams import STDIO, PathLike

PARTIAL_SUFFIX = ".partial"


def check_writable(path: PathLike | None, force: bool) -> None:
    """Call this before long work, so that the refusal comes first. An empty folder counts as free."""
    if path is None or path == STDIO or force:
        return
    target = Path(path)
    if target.is_file() or (target.is_dir() and not is_empty(target)):
        raise MyT5Error(f"{target} exists; pass --force to replace it")


def is_empty(folder: Path) -> bool:
    """What a killed writer left does not count."""
    return all(entry.name.startswith(".") and entry.name.endswith(PARTIAL_SUFFIX) for entry in folder.iterdir())


def partial_path(target: Path) -> Path:
    target.parent.mkdir(parents=True, exist_ok=True)
    # Machines that share a disk may share a process id too.
    return target.with_name(f".{target.name}.{os.urandom(4).hex()}{PARTIAL_SUFFIX}")


@contextmanager
def write_file(path: PathLike, force: bool = False) -> Iterator[IO[bytes]]:
    """`-` is standard output."""
    if path == STDIO:
        sys.stdout.flush()
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    target = Path(path)
    if target.is_dir():
        raise MyT5Error(f"{target} is a folder; give a file name")
    if target.exists() and not target.is_file():  # a device or a pipe must not be renamed over
        with open(target, "wb") as file:
            yield file
        return
    check_writable(target, force)
    target = Path(os.path.realpath(target))  # a link stays, and what it points at is replaced
    partial = partial_path(target)
    try:
        with open(partial, "wb") as file:
            with suppress(OSError):  # there is no old file, or its file system has no modes
                shutil.copymode(target, partial)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def write_folder(path: PathLike, force: bool = False) -> AbstractContextManager[Path]:
    """Yields a folder to fill. In an existing folder, only files of the same names are replaced."""

    return replace_files(path, force)


def flush_to_disk(folder: Path) -> list[Path]:
    """Makes the folder's files survive a power cut, and returns them."""
    files = sorted(file for file in folder.rglob("*") if file.is_file())
    for file in files:
        with open(file, "rb+") as written:
            os.fsync(written.fileno())
    return files


def write_text(path: PathLike, text: str, force: bool = False) -> None:
    with write_file(path, force) as file:
        file.write(text.encode())


def write_json(path: PathLike, value: Any, force: bool = False) -> None:
    write_text(path, json.dumps(value, ensure_ascii=False, indent=1) + "\n", force)


def write_csv(path: PathLike, rows: Iterable[Mapping[str, Any]], force: bool = False) -> None:
    class Sink:
        def write(self, line: str) -> None:
            file.write(line.encode())

    with write_file(path, force) as file:
        writer = csv.writer(Sink(), lineterminator="\n")
        for index, row in enumerate(rows):
            if index == 0:
                writer.writerow(map(_inert, row))
            writer.writerow(map(_inert, row.values()))


def _inert(cell: Any) -> Any:
    """Spreadsheets run a cell that starts like a formula; an apostrophe keeps it text."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


PLAN_FORMAT_VERSION = 1
_COMMITTED, _PLAN = ".replacing", ".plan.json"


@contextmanager
def replace_files(
    path: PathLike, force: bool, outdated: Callable[[Path], list[str]] = lambda folder: [], keys: Sequence[str] = ()
) -> Iterator[Path]:
    """Yields a folder to fill. `outdated` names the old files that go even if no new one has their name."""
    target = Path(os.path.realpath(path))
    if target.is_file():
        raise MyT5Error(f"{path} is a file; give a folder name")
    finish_replacing(target)
    check_writable(path, force)
    staged = partial_path(target / "new" if target.is_dir() else target)
    _remove_abandoned(staged)
    staged.mkdir()
    try:
        with _locked(staged):
            yield staged
            names = [file.relative_to(staged).as_posix() for file in flush_to_disk(staged)]
            _set_modes(staged, target, names, keys)
            if not target.exists():
                staged.rename(target)
                return
            stale = [name for name in outdated(target) if name not in names]
            last = [key for key in keys if key in names or key in stale]
            plan = {"format_version": PLAN_FORMAT_VERSION, "files": names, "stale": stale, "keys": last}
            write_json(staged / _PLAN, plan)
            staged.rename(target / _COMMITTED)
        finish_replacing(target)
    finally:
        shutil.rmtree(staged, ignore_errors=True)


def finish_replacing(folder: Path) -> None:
    """Does nothing unless a committed replacement was cut off. Each step can be taken twice."""
    staged = folder / _COMMITTED
    if not staged.is_dir() or staged.is_symlink():
        return
    with _locked(staged):
        if (staged / _PLAN).exists():
            plan = check_format(read_json(staged / _PLAN), PLAN_FORMAT_VERSION, staged / _PLAN)
            names = plan["files"] + plan["stale"] + plan["keys"]
            if any(not (folder / name).parent.resolve().is_relative_to(folder.resolve()) for name in names):
                raise MyT5Error(f"{staged / _PLAN} names files outside {folder}; remove it")
            waiting = [name for name in plan["files"] if (staged / name).exists()]
            for name in [*(key for key in plan["keys"] if key in waiting or key in plan["stale"]), *plan["stale"]]:
                (folder / name).unlink(missing_ok=True)
            for name in sorted(waiting, key=plan["keys"].__contains__):
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                os.replace(staged / name, folder / name)
        shutil.rmtree(staged, ignore_errors=True)


def _set_modes(staged: Path, target: Path, names: list[str], keys: Sequence[str]) -> None:
    """A file keeps the mode of the one that it replaces. A new one gets the key file's, or else the usual one,
    which safetensors does not give it."""
    for name in names:
        like = next((target / other for other in (name, *keys) if (target / other).is_file()), None)
        with suppress(OSError):  # some network and USB file systems have no modes
            (staged / name).chmod(stat.S_IMODE(like.stat().st_mode) if like else staged.stat().st_mode & 0o666)


def _remove_abandoned(staged: Path) -> None:
    """What a killed writer staged may be gigabytes. A living one holds its lock, or has only just begun."""
    stem = re.escape(staged.name.removesuffix(PARTIAL_SUFFIX).rpartition(".")[0])
    for other in staged.parent.iterdir():
        if re.fullmatch(rf"{stem}\.[0-9a-f]+{re.escape(PARTIAL_SUFFIX)}", other.name) and other.is_dir():
            with _locked(other, wait=False) as free:
                if free and any(other.iterdir()):
                    shutil.rmtree(other, ignore_errors=True)


@contextmanager
def _locked(folder: Path, wait: bool = True) -> Iterator[bool]:
    """Yields whether the lock was had. Windows and some network file systems have none."""
    descriptor, held = None, False
    with suppress(ImportError, OSError):
        import fcntl

        descriptor = os.open(folder, os.O_RDONLY)
        fcntl.flock(descriptor, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
        held = True
    try:
        yield held
    finally:
        if descriptor is not None:
            os.close(descriptor)
