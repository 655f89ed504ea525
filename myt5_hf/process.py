"""This process and its machine: memory, the processor's name, and pools of worker processes."""

import multiprocessing
import os
import platform
import re
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing.connection import Connection

# Workers start afresh, because a fork is not safe once torch or the Hub's client has started threads.
SPAWN = multiprocessing.get_context("spawn")

_STATUS = Path("/proc/self/status")
_CPU_INFO = Path("/proc/cpuinfo")
# The numbers of two settings of glibc's `mallopt`.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3


def is_main_process() -> bool:
    """Whether this is the first process of a distributed run, or the only one."""
    return int(os.environ.get("RANK", 0)) == 0


def describe_processor() -> str:
    """Names the processor and counts its cores, for results that hold a time."""
    name = platform.machine()
    if _CPU_INFO.exists() and (found := re.search(r"model name\s*: (.+)", _CPU_INFO.read_text())):
        name = found[1]
    return f"{name}, {os.cpu_count()} cores"


def resident_mb(peak: bool = False) -> float | None:
    """Gives the memory that this process holds now, or at its peak. It is None except on Linux."""
    if not _STATUS.exists():
        return None
    field = "VmHWM" if peak else "VmRSS"
    found = re.search(rf"{field}:\s*(\d+) kB", _STATUS.read_text())
    if not found:
        return None
    return int(found[1]) * 1024 / 1e6


def reset_peak_resident() -> None:
    """Makes Linux count the peak from now on."""
    with suppress(OSError):
        _STATUS.with_name("clear_refs").write_text("5")


@contextmanager
def environment_with(variables: dict[str, str]) -> "Iterator[None]":
    """Sets environment variables until the block ends, for libraries that take a setting in no other way."""
    before = {name: os.environ.get(name) for name, value in variables.items() if os.environ.get(name) != value}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            if value is not None:
                os.environ[name] = value


def keep_freed_memory() -> None:
    """Stops glibc from handing back to the system, after each step, the pages that the next step needs again."""
    import ctypes

    if platform.libc_ver()[0] == "glibc":
        library = ctypes.CDLL(None)
        library.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        library.mallopt(_M_TRIM_THRESHOLD, 512 << 20)


@contextmanager
def worker_pool(
    size: int, set_up: Callable[..., None] | None = None, *arguments: object
) -> "Iterator[ProcessPoolExecutor]":
    """Yields a pool of workers that do not outlive their parent. Each starts with `set_up(*arguments)`.

    On an error or Ctrl-C they are ended at once, where a plain pool would finish the running jobs.
    """
    from concurrent.futures import ProcessPoolExecutor

    # Nothing is sent through this pipe. The workers only wait for it to close.
    workers_end, parents_end = SPAWN.Pipe(duplex=False)
    pool = ProcessPoolExecutor(size, SPAWN, _start_worker, (workers_end, set_up, arguments))
    try:
        yield pool
        pool.shutdown()
    finally:
        parents_end.close()
        pool.shutdown(cancel_futures=True)
        workers_end.close()


def _start_worker(pipe: "Connection", set_up: Callable[..., None] | None, arguments: tuple[object, ...]) -> None:
    def exit_with_parent() -> None:
        try:
            pipe.poll(None)  # returns when the parent closes its end, or is killed
        finally:
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=exit_with_parent, daemon=True).start()
    if set_up:
        set_up(*arguments)
