"""This process's memory, as Linux reports it. Elsewhere the figures are None."""

import multiprocessing
import os
import platform
import re
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

_STATUS = Path("/proc/self/status")


def resident_mb(peak: bool = False) -> float | None:
    found = _STATUS.exists() and re.search(rf"{'VmHWM' if peak else 'VmRSS'}:\s*(\d+) kB", _STATUS.read_text())
    return int(found[1]) * 1024 / 1e6 if found else None


def reset_peak_resident() -> None:
    with suppress(OSError):
        _STATUS.with_name("clear_refs").write_text("5")


def keep_freed_memory() -> None:
    """Stops glibc from handing back to the system, after each step, the pages that the next step needs again."""
    import ctypes
    import platform

    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold, library = -1, -3, ctypes.CDLL(None)
        library.mallopt(mmap_threshold, 32 << 20)
        library.mallopt(trim_threshold, 512 << 20)


SPAWN = multiprocessing.get_context("spawn")


@contextmanager
def worker_pool(size: int, set_up: Callable[..., None] | None = None, *arguments: Any) -> Iterator[ProcessPoolExecutor]:
    """Each worker starts with `set_up(*arguments)`. On an error or Ctrl-C they are ended at once."""
    lifeline, held_end = SPAWN.Pipe(duplex=False)
    pool = ProcessPoolExecutor(size, SPAWN, _start, (lifeline, set_up, arguments))
    try:
        yield pool
        pool.shutdown()
    finally:
        held_end.close()
        pool.shutdown(cancel_futures=True)
        lifeline.close()


def _start(lifeline: Any, set_up: Callable[..., None] | None, arguments: tuple[Any, ...]) -> None:
    def watch() -> None:
        try:
            lifeline.poll(None)  # returns when the parent closes its end, or is killed
        finally:
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
    if set_up:
        set_up(*arguments)


def describe_processor() -> str:
    cpu_info = Path("/proc/cpuinfo")
    found = cpu_info.exists() and re.search(r"model name\s*: (.+)", cpu_info.read_text())
    return f"{found[1] if found else platform.machine()}, {os.cpu_count()} cores"
