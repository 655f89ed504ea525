"""Reports on a run: the progress bar, the log in JSON Lines, and Accelerate's trackers."""

import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from accelerate import Accelerator

from myt5_hf.diagnostics import progress_bar, show
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import write_text
from myt5_hf.files.records import Record, parse_object
from myt5_hf.files.text import read_lines

if TYPE_CHECKING:
    from tqdm import tqdm

LOG_FILE = "log.jsonl"
LOG_FORMAT_VERSION = 1


class Monitor:
    """Every process has one, but only that of the main process prints and writes."""

    def __init__(self, output: Path, accelerator: Accelerator, step: int, last_step: int) -> None:
        self.accelerator = accelerator
        self.path = output / LOG_FILE
        is_main = accelerator.is_main_process
        self.bar: tqdm[None] = progress_bar(total=last_step, initial=step, unit="step", disable=not is_main)
        self._start_interval()
        if is_main:
            self._drop_records_after(step)
        accelerator.init_trackers("trackers")

    def count_step(self, loss: float, tokens: int, flops: float = 0.0) -> None:
        """Adds a step to the current interval, and moves the progress bar."""
        self._losses.append(loss)
        self._tokens += tokens
        self._flops += flops
        speed = self._tokens / self._interval_seconds()
        self.bar.set_postfix_str(f"loss {loss:.3f}, {speed:,.0f} tokens/s", refresh=False)
        self.bar.update()

    def log_training(self, step: int, **figures: float) -> None:
        """Logs the interval's mean loss and speed with these figures, and starts a new interval."""
        seconds = self._interval_seconds()
        means = {
            "loss": sum(self._losses) / len(self._losses),
            "tokens_per_second": self._tokens / seconds,
            "flops_per_second": self._flops / seconds,
        }
        self.log(step, means | figures)
        self._start_interval()

    def log(self, step: int, figures: Record) -> None:
        """Writes figures to the log and to the trackers."""
        if self.accelerator.is_main_process:
            record = {"format_version": LOG_FORMAT_VERSION, "step": step, **figures}
            with open(self.path, "a", encoding="utf-8") as file:
                file.write(json.dumps(record) + "\n")
        self.accelerator.log(_flattened(figures), step=step)

    def say(self, message: str) -> None:
        """Shows one or more lines above the progress bar."""
        if self.accelerator.is_main_process:
            show(message.split("\n"))

    def close(self) -> None:
        """Ends the progress bar and the trackers."""
        self.bar.close()
        for tracker in self.accelerator.trackers:
            tracker.finish()

    def _start_interval(self) -> None:
        self._losses: list[float] = []
        self._tokens = 0
        self._flops = 0.0
        self._started = time.perf_counter()

    def _interval_seconds(self) -> float:
        return time.perf_counter() - self._started

    def _drop_records_after(self, step: int) -> None:
        """A killed run may have logged past its last checkpoint."""
        kept = [logged.line + "\n" for logged in _read_log(self.path) if logged.step <= step]
        write_text(self.path, "".join(kept), force=True)


def last_logged_step(output: Path) -> int:
    """The highest step in a run's log, or 0 if there is none."""
    return max((logged.step for logged in _read_log(output / LOG_FILE)), default=0)


class _LogLine(NamedTuple):
    step: int
    line: str


def _read_log(path: Path) -> Iterator[_LogLine]:
    if not path.exists():
        return
    for line in read_lines(path):
        try:
            record = parse_object(line, LOG_FILE)
        except MyT5Error:
            continue  # a killed run may have written half a line
        yield _LogLine(record.get("step", 0), line)


def _flattened(figures: Record, prefix: str = "") -> dict[str, float]:
    """Nested figures under names such as `validation/loss`, as trackers want them."""
    flat: dict[str, float] = {}
    for key, value in figures.items():
        if isinstance(value, dict):
            flat |= _flattened(value, f"{prefix}{key}/")
        else:
            flat[prefix + key] = value
    return flat
