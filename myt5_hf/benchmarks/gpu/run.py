"""Runs the benchmark's parts in order, and carries on when one fails.

They run in a worker process. An error on a card can spoil all later work of its process, or end it,
so a failed part is followed by a new worker.
"""

import logging
import platform
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass, field
from importlib import import_module, metadata
from pathlib import Path

import torch

from myt5_hf.benchmarks.gpu.workload import Workload
from myt5_hf.benchmarks.timing import fresh_worker
from myt5_hf.diagnostics import logger
from myt5_hf.files.records import Record, result_header
from myt5_hf.model.devices import describe_device
from myt5_hf.model.loading import quiet_transformers
from myt5_hf.model.out_of_memory import release_memory
from myt5_hf.version import __version__

# Each part's table, and its function. Those that compile come last, as they take longest.
PARTS = (
    ("limits", "card.limits"),
    ("agreement", "agreement.generation"),
    ("agreement", "agreement.scoring"),
    ("agreement", "agreement.training"),
    ("memory", "card.memory"),
    ("inference", "speed.inference"),
    ("speed", "speed.generation"),
    ("speed", "speed.pretraining"),
    ("speed", "speed.finetuning"),
    ("speed", "speed.static_generation"),
)
TABLES = tuple(dict.fromkeys(table for table, _ in PARTS))


@dataclass
class _Outcome:
    """A part that fails keeps the rows that it had."""

    rows: list[Record] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    error: str | None = None


def benchmark_gpu(workload: Workload, on_progress: Callable[[Record], None]) -> Record:
    """Runs all parts. `on_progress` gets the result so far, at the start and after each part."""
    result: Record = {
        **result_header("gpu_benchmark"),
        "device": describe_device(workload.device),
        "versions": _versions(),
        "size": workload.size,
        "precision": workload.precision,
        "inference_text": "flores" if workload.flores else "model-written",
        "finished": False,
        **{table: [] for table in TABLES},
        "parts": [],
    }
    on_progress(result)
    for table, outcome, part in _outcomes(workload):
        result[table] += outcome.rows
        result["parts"].append(part | {"warnings": outcome.warnings, "error": outcome.error})
        result["finished"] = len(result["parts"]) == len(PARTS)
        on_progress(result)
    return result


def _outcomes(workload: Workload) -> Iterator[tuple[str, _Outcome, Record]]:
    worker = fresh_worker()
    try:
        for number, (table, name) in enumerate(PARTS, 1):
            logger.info("part %s of %s: %s", number, len(PARTS), name)
            started = time.perf_counter()
            try:
                outcome = worker.submit(_run_part, name, workload).result()
            except BrokenExecutor:
                outcome = _Outcome(error="its process ended, perhaps for lack of memory")
            yield table, outcome, {"name": name, "seconds": time.perf_counter() - started}
            if outcome.error:
                worker.shutdown()
                worker = fresh_worker()
    finally:
        worker.shutdown(cancel_futures=True)


def _run_part(name: str, workload: Workload) -> _Outcome:
    outcome = _Outcome()
    logger.setLevel(logging.WARNING)
    if workload.device.type == "cuda" and workload.device.index is not None:
        torch.cuda.set_device(workload.device)
    with warnings.catch_warnings(record=True) as caught, quiet_transformers():
        try:
            module, _, function = name.rpartition(".")
            for row in getattr(import_module(f"{__package__}.{module}"), function)(workload):
                outcome.rows.append(row)
            release_memory()
        except Exception as error:
            # The file is meant to be sent on, so it has the names of the files and not their folders.
            frames = traceback.extract_tb(error.__traceback__)
            places = [f"{Path(frame.filename).name}:{frame.lineno}" for frame in frames]
            outcome.error = f"{type(error).__name__}: {error}\nat {' > '.join(places)}"
    outcome.warnings = list(dict.fromkeys(str(warning.message) for warning in caught))
    return outcome


def _versions() -> Record:
    libraries = {name: metadata.version(name) for name in ("torch", "transformers", "accelerate")}
    return {"myt5-hf": __version__, **libraries, "cuda": torch.version.cuda, "python": platform.python_version()}
