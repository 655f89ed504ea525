"""Reports a run: the progress bar, the JSON Lines log and Accelerate's trackers."""

import json
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from accelerate import Accelerator
from tqdm import tqdm

from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import write_text
from myt5_hf.files.records import parse_object
from myt5_hf.files.text import read_lines

LOG_FILE = "log.jsonl"
LOG_FORMAT_VERSION = 1


def _records(path: Path) -> Iterator[tuple[int, str]]:
    """Each record's step and line. A killed run may have written half a line."""
    for line in read_lines(path) if path.exists() else ():
        with suppress(MyT5Error):
            yield parse_object(line, LOG_FILE).get("step", 0), line + "\n"


def last_logged_step(output: Path) -> int:
    return max((step for step, _ in _records(output / LOG_FILE)), default=0)


class Monitor:
    def __init__(self, output: Path, accelerator: Accelerator, step: int, last_step: int) -> None:
        self.accelerator, self.path = accelerator, output / LOG_FILE
        self.bar = tqdm(total=last_step, initial=step, unit="step", disable=not accelerator.is_main_process)
        self._start_interval()
        if accelerator.is_main_process:
            self._drop_records_after(step)
        accelerator.init_trackers("trackers")

    def _start_interval(self) -> None:
        self._losses: list[float] = []
        self._tokens, self._flops, self._started = 0, 0.0, time.perf_counter()

    def _drop_records_after(self, step: int) -> None:
        """A killed run may have logged past its last checkpoint."""
        write_text(self.path, "".join(line for logged, line in _records(self.path) if logged <= step), force=True)

    def count_step(self, loss: float, tokens: int, flops: float = 0.0) -> None:
        self._losses.append(loss)
        self._tokens += tokens
        self._flops += flops
        self.bar.set_postfix_str(f"loss {loss:.3f}, {self._speed():,.0f} tokens/s", refresh=False)
        self.bar.update()

    def _speed(self) -> float:
        return self._tokens / (time.perf_counter() - self._started)

    def log_training(self, step: int, **figures: float) -> None:
        loss = sum(self._losses) / len(self._losses)
        flops = self._flops / (time.perf_counter() - self._started)
        self.log(step, {"loss": loss, "tokens_per_second": self._speed(), "flops_per_second": flops, **figures})
        self._start_interval()

    def log(self, step: int, figures: dict[str, Any]) -> None:
        if self.accelerator.is_main_process:
            with open(self.path, "a", encoding="utf-8") as file:
                file.write(json.dumps({"format_version": LOG_FORMAT_VERSION, "step": step, **figures}) + "\n")
        self.accelerator.log(_flattened(figures), step=step)

    def say(self, message: str) -> None:
        if self.accelerator.is_main_process:
            tqdm.write(message, sys.stderr)

    def close(self) -> None:
        self.bar.close()
        for tracker in self.accelerator.trackers:
            tracker.finish()


def _flattened(figures: dict[str, Any], prefix: str = "") -> dict[str, float]:
    flat: dict[str, float] = {}
    for key, value in figures.items():
        flat |= _flattened(value, f"{prefix}{key}/") if isinstance(value, dict) else {prefix + key: value}
    return flat
