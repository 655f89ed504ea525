"""This process's memory, as Linux reports it. Elsewhere the figures are None."""

import re
from contextlib import suppress
from pathlib import Path

_STATUS = Path("/proc/self/status")


def resident_mb(peak: bool = False) -> float | None:
    found = _STATUS.exists() and re.search(rf"{'VmHWM' if peak else 'VmRSS'}:\s*(\d+) kB", _STATUS.read_text())
    return int(found[1]) * 1024 / 1e6 if found else None


def reset_peak_resident() -> None:
    with suppress(OSError):
        _STATUS.with_name("clear_refs").write_text("5")
