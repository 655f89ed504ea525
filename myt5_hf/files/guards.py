"""Keeps an output safe while it is written: from a second run, and from a disk that is full."""

import errno
import os
import re
import shutil
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import PARTIAL_SUFFIX

# safetensors gives the system's reason in words, and `torch.save` none at all.
_FAILED_WRITE = re.compile("no space left|quota exceeded|file too large|unexpected pos|failed writing", re.IGNORECASE)
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@contextmanager
def sole_writer_of_file(path: Path) -> Iterator[None]:
    """Refuses at once if another run is writing this file, by whatever name."""
    real = Path(os.path.realpath(path))
    with _held(real.with_name(f".{real.name}.lock"), path):
        yield


@contextmanager
def sole_writer_of_folder(path: Path, part: str = "") -> Iterator[None]:
    """The same for a run's folder, or for a part of the work in it. A run's first process holds the lock for all."""
    if path.is_file() or int(os.environ.get("RANK", 0)):  # the run itself refuses a file
        yield
        return
    with _held(path / f".lock{part}{PARTIAL_SUFFIX}", path):  # a name that `is_empty` does not count
        yield


@contextmanager
def _held(lock_file: Path, output: Path) -> Iterator[None]:
    """The system drops the lock when its process ends, so the file that a killed run leaves is not in the way."""
    from filelock import FileLock, SoftFileLock, Timeout

    new_folders = [folder for folder in lock_file.parents if not folder.exists()]
    lock_file.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        stack.callback(_remove_if_empty, new_folders)
        try:
            lock = stack.enter_context(FileLock(lock_file, timeout=0))
        except Timeout:
            raise MyT5Error(f"another run is writing {output}; wait for it to end, or choose another output") from None
        except NotImplementedError:
            warnings.warn(f"this disk has no locks, so see to it that no other run writes {output}", stacklevel=1)
        else:
            if os.name == "posix" and not isinstance(lock, SoftFileLock):  # the others remove it themselves
                stack.callback(lock_file.unlink, missing_ok=True)
        yield


def _remove_if_empty(folders: list[Path]) -> None:
    with suppress(OSError):
        for folder in folders:
            folder.rmdir()


@contextmanager
def explaining_full_disk(folder: Path, advice: Callable[[], str]) -> Iterator[None]:
    """Turns each library's error for a full disk into one that says so. `advice` says what is kept."""
    try:
        yield
    except Exception as error:
        if not is_disk_full(error):
            raise
        free_mb = shutil.disk_usage(folder if folder.exists() else Path()).free / 1e6
        raise MyT5Error(
            f"there is no space left to write {folder}: its disk has {free_mb:,.0f} MB free, or your quota is used "
            f"up; {advice()}. Make room, and run it again with --resume"
        ) from error


def is_disk_full(error: BaseException) -> bool:
    """Whether this error, or one that led to it, says that a write found no room."""
    if isinstance(error, OSError) and error.errno in _NO_ROOM:
        return True
    if _FAILED_WRITE.search(str(error)) and not isinstance(error, MyT5Error):
        return True
    cause = error.__cause__ or error.__context__
    return cause is not None and is_disk_full(cause)
