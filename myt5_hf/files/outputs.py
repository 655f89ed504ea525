"""Writes files and folders whole or not at all, and never over existing ones unasked.

A file is written under a temporary name and then renamed, which the system does in one step. There is
no such step for several files of a folder, so `replace_files` works in three stages:

1. Stage. The new files are written to a hidden folder. A process that is killed now leaves the old
   files untouched, and the next writer removes what was staged.
2. Commit. A plan of what to move and delete is added, and the hidden folder is renamed to
   `.replacing`. This one rename decides between the old files and the new.
3. Finish. The files are moved into place. If that is interrupted, whoever opens the folder next calls
   `finish_replacing`, which completes it from the plan.

Other tools know nothing of the plan. So the key files, without which they load nothing (a model's
`config.json`), are deleted first and moved in last: they never see a mixture of old and new.
"""

import codecs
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
from typing import IO

from myt5_hf.errors import MyT5Error
from myt5_hf.files.records import Record, check_format, read_json
from myt5_hf.files.streams import STDIO, PathLike

PARTIAL_SUFFIX = ".partial"
PLAN_FORMAT_VERSION = 1
_COMMITTED_FOLDER = ".replacing"
_PLAN_FILE = ".plan.json"
# JSON lets these through, but terminals act on them and `str.splitlines` splits at them.
_CONTROLS_ABOVE_ASCII = re.compile("[\x7f-\x9f\u2028\u2029]")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def check_writable(path: PathLike | None, force: bool) -> None:
    """Refuses a path that is taken, unless `force` is given. An empty folder counts as free.

    Call this before long work, so that the refusal comes first.
    """
    if path is None or path == STDIO or force:
        return
    target = Path(path)
    if target.is_file() or (target.is_dir() and not is_empty(target)):
        raise MyT5Error(f"{target} exists; pass --force to replace it")


def refuse_to_replace_input(output: PathLike | None, inputs: Iterable[object]) -> None:
    """Refuses an output that is one of these files, by any name. Not even `force` allows that.

    `-` among the inputs is standard input, which a shell may have taken from the file.
    """
    if output is None or output == STDIO or not os.path.isfile(output):
        return
    written = os.stat(output)
    for source in inputs:
        with suppress(OSError, ValueError):  # it is no file
            if source == STDIO:
                source = sys.stdin.fileno()
            elif not isinstance(source, (str, os.PathLike)):
                continue
            if os.path.samestat(written, os.stat(source)):
                break
    else:
        return
    raise MyT5Error(f"{output} is an input of this command, and would be lost; write to another file")


def is_empty(folder: Path) -> bool:
    """Tells whether a folder is empty. What an interrupted writer left there does not count."""
    names = (entry.name for entry in folder.iterdir())
    return all(name.startswith(".") and name.endswith(PARTIAL_SUFFIX) for name in names)


def partial_path(target: Path) -> Path:
    """Returns a hidden, unused name beside `target`, and makes the folder that it is in."""
    target.parent.mkdir(parents=True, exist_ok=True)
    # The name is random, as machines that share a disk may share a process id too.
    return target.with_name(f".{target.name}.{os.urandom(4).hex()}{PARTIAL_SUFFIX}")


# Single files


@contextmanager
def write_file(path: PathLike, force: bool = False) -> Iterator[IO[bytes]]:
    """Yields a file to fill, which gets its name when the block ends. `-` is standard output."""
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


def write_text(path: PathLike, text: str, force: bool = False) -> None:
    """Writes text as UTF-8."""
    with write_file(path, force) as file:
        file.write(text.encode())


def write_json(path: PathLike, value: object, force: bool = False) -> None:
    """Writes a value as indented JSON."""
    write_text(path, json_text(value, indent=1) + "\n", force)


def json_text(value: object, indent: int | None = None) -> str:
    """A value as JSON that is safe to show in a terminal."""
    text = json.dumps(value, ensure_ascii=False, indent=indent)
    return _CONTROLS_ABOVE_ASCII.sub(lambda match: f"\\u{ord(match[0]):04x}", text)


def write_csv(path: PathLike, rows: Iterable[Mapping[str, object]], force: bool = False) -> None:
    """Writes rows as CSV, with the first row's keys as the header."""
    with write_file(path, force) as file:
        writer = csv.writer(codecs.getwriter("utf-8")(file), lineterminator="\n")
        for index, row in enumerate(rows):
            if index == 0:
                writer.writerow(map(without_formula, row))
            writer.writerow(map(without_formula, row.values()))


def without_formula(cell: object) -> object:
    """Spreadsheets run a cell that starts like a formula. An apostrophe keeps it text."""
    if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell


# Folders


def write_folder(path: PathLike, force: bool = False) -> AbstractContextManager[Path]:
    """Yields a folder to fill. In an existing folder, only files of the same names are replaced."""
    return replace_files(path, force)


@contextmanager
def replace_files(
    path: PathLike,
    force: bool,
    outdated: Callable[[Path], list[str]] = lambda folder: [],
    keys: Sequence[str] = (),
) -> Iterator[Path]:
    """Yields a folder to fill, whose files replace those in `path` as one when the block ends.

    Args:
        path: The folder to write. Files in it that are neither replaced nor outdated stay.
        force: Whether it may hold files already.
        outdated: Names the old files to delete even if no new one has their name.
        keys: The files without which other tools do not load the folder.
    """
    target = Path(os.path.realpath(path))
    if target.is_file():
        raise MyT5Error(f"{path} is a file; give a folder name")
    finish_replacing(target)
    check_writable(path, force)
    # An existing folder may be a disk of its own, and a rename cannot cross disks. So stage inside it.
    staged = partial_path(target / "new" if target.is_dir() else target)
    _remove_abandoned(staged)
    staged.mkdir()
    try:
        with _locked(staged):  # tells other writers that this stage is not abandoned
            yield staged
            names = [file.relative_to(staged).as_posix() for file in flush_to_disk(staged)]
            _set_modes(staged, target, names, keys)
            if not target.exists():  # nothing is replaced, so one rename does it all
                staged.rename(target)
                return
            write_json(staged / _PLAN_FILE, _plan(names, outdated(target), keys))
            staged.rename(target / _COMMITTED_FOLDER)  # the commit
        finish_replacing(target)
    finally:
        shutil.rmtree(staged, ignore_errors=True)


def _plan(names: list[str], outdated: list[str], keys: Sequence[str]) -> Record:
    stale = [name for name in outdated if name not in names]
    changed_keys = [key for key in keys if key in names or key in stale]
    return {"format_version": PLAN_FORMAT_VERSION, "files": names, "stale": stale, "keys": changed_keys}


def finish_replacing(folder: Path) -> None:
    """Moves the files of a committed replacement into place. Without one, it does nothing."""
    committed = folder / _COMMITTED_FOLDER
    if not committed.is_dir() or committed.is_symlink():
        return
    with _locked(committed):
        # The plan is gone if another process finished while this one waited for the lock.
        if (committed / _PLAN_FILE).exists():
            _carry_out(_read_plan(committed / _PLAN_FILE, folder), committed, folder)
        shutil.rmtree(committed, ignore_errors=True)


def _read_plan(path: Path, folder: Path) -> Record:
    """A downloaded folder may bring a plan along, so it is not trusted to stay inside."""
    plan = check_format(read_json(path), PLAN_FORMAT_VERSION, path)
    for name in plan["files"] + plan["stale"] + plan["keys"]:
        if not (folder / name).parent.resolve().is_relative_to(folder.resolve()):
            raise MyT5Error(f"{path} names files outside {folder}; remove it")
    return plan


def _carry_out(plan: Record, committed: Path, folder: Path) -> None:
    """Every step may be taken twice, as an earlier attempt may have stopped anywhere."""
    waiting = [name for name in plan["files"] if (committed / name).exists()]
    # A key file that is no longer waiting is the new one already, and must stay.
    old_keys = [key for key in plan["keys"] if key in waiting or key in plan["stale"]]
    for name in [*old_keys, *plan["stale"]]:
        (folder / name).unlink(missing_ok=True)
    keys_last = sorted(waiting, key=lambda name: name in plan["keys"])
    for name in keys_last:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        os.replace(committed / name, folder / name)


def flush_to_disk(folder: Path) -> list[Path]:
    """Makes the folder's files survive a power cut, and returns them."""
    files = sorted(file for file in folder.rglob("*") if file.is_file())
    for file in files:
        with open(file, "rb+") as written:
            os.fsync(written.fileno())
    return files


def _set_modes(staged: Path, target: Path, names: list[str], keys: Sequence[str]) -> None:
    """Gives each file the permissions of the one that it replaces, or else those of a key file.

    Failing that it gets the usual ones, as safetensors lets only the owner read what it writes.
    """
    for name in names:
        models = [target / other for other in (name, *keys) if (target / other).is_file()]
        with suppress(OSError):  # some network and USB file systems have no modes
            mode = staged.stat().st_mode & 0o666
            if models:
                mode = stat.S_IMODE(models[0].stat().st_mode)
            (staged / name).chmod(mode)


def _remove_abandoned(staged: Path) -> None:
    """Removes what killed writers staged for the same target, which may be gigabytes."""
    target_part = staged.name.removesuffix(PARTIAL_SUFFIX).rpartition(".")[0]
    same_target = re.compile(rf"{re.escape(target_part)}\.[0-9a-f]+{re.escape(PARTIAL_SUFFIX)}")
    for other in staged.parent.iterdir():
        if same_target.fullmatch(other.name) and other.is_dir():
            with _locked(other, wait=False) as is_free:
                # A living writer holds its lock, or has made its folder only just now.
                if is_free and any(other.iterdir()):
                    shutil.rmtree(other, ignore_errors=True)


@contextmanager
def _locked(folder: Path, wait: bool = True) -> Iterator[bool]:
    """Locks a folder, and yields whether that worked. Windows and some network disks have no such locks.

    The lock is on the folder itself, so it follows the folder through a rename and leaves nothing
    behind. `filelock` locks only files, which would end up among the user's outputs.
    """
    descriptor = None
    held = False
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
