"""What the benchmarks share: timing a call, and keeping other work out of the measurement."""

import gc
import multiprocessing
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from statistics import median
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    import torch

Value = TypeVar("Value")


def seconds(work: Callable[..., object], *args: object, **kwargs: object) -> float:
    """How long one call takes, by the wall clock."""
    started = time.perf_counter()
    result = work(*args, **kwargs)  # held, so that freeing it is not timed
    elapsed = time.perf_counter() - started
    del result
    return elapsed


def device_seconds(work: Callable[[], object], device: "torch.device", repeats: int = 1) -> float:
    """How long a call takes until the device has done its work. Of several, it is the mean after a first one."""
    from myt5_hf.model.devices import synchronise

    if repeats > 1:
        work()
    synchronise(device)
    started = time.perf_counter()
    for _ in range(repeats):
        work()
    synchronise(device)
    return (time.perf_counter() - started) / repeats


def spread(values: Sequence[float]) -> dict[str, float]:
    """The median, the minimum and the maximum."""
    return {"median": median(values), "min": min(values), "max": max(values)}


def in_turn(names: Iterable[str], round_index: int) -> list[str]:
    """The contenders, reversed in every other round, so that a drift in speed hits all alike."""
    order = list(names)
    if round_index % 2:
        order.reverse()
    return order


def fresh_worker() -> ProcessPoolExecutor:
    """One new process, which inherits no memory and no imports from this one."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def in_fresh_process(work: Callable[..., Value], *args: object) -> Value:
    """Calls `work` in a new process, as earlier work would distort loading times and memory."""
    with fresh_worker() as worker:
        return worker.submit(work, *args).result()


@contextmanager
def existing_objects_frozen() -> Iterator[None]:
    """Hides all objects so far from the garbage collector.

    Otherwise each collection walks the trie of transformers' tokenizer, and that counts as every contender's time.
    """
    gc.collect()
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()
