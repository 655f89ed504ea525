"""Tells a lack of memory from other errors, and cleans up after it. It does not import torch."""

import errno
import gc
import re
import sys
import traceback
from collections.abc import Callable
from typing import Any, TypeVar

from myt5_hf.errors import MyT5Error

Outcome = TypeVar("Outcome")

# Only a GPU has an exception of its own. The CPU's allocator, mmap, safetensors and CTranslate2 say it in words.
_SIGNS = re.compile(
    "out of memory|(can't|cannot|failed to) allocate memory|not enough memory|bad_alloc|alloc_failed",
    re.IGNORECASE,
)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether this error, or one that led to it, says that an allocation failed."""
    if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError":
        return True
    if isinstance(error, OSError) and error.errno == errno.ENOMEM:
        return True
    if _SIGNS.search(str(error)):
        return True
    cause = error.__cause__ or error.__context__
    return cause is not None and is_out_of_memory(cause)


def until_it_fits(
    attempt: Callable[[], Outcome], make_room: Callable[[], None], may_retry: Callable[[], bool] = lambda: True
) -> Outcome:
    """Calls `attempt` until memory does not run out. `make_room` comes between the tries, and raises if it cannot."""
    while True:
        try:
            return attempt()
        except Exception as error:
            if not is_out_of_memory(error) or not may_retry():
                raise
            traceback.clear_frames(error.__traceback__)  # they hold the activations
        make_room()
        release_memory()


def out_of_memory_error(message: str) -> MyT5Error:
    """An error with our message, which a program that catches torch's `OutOfMemoryError` catches too."""
    torch = sys.modules.get("torch")
    usual_type: Any = torch.OutOfMemoryError if torch else RuntimeError

    class OutOfMemoryError(MyT5Error, usual_type):
        def __reduce__(self) -> tuple[Any, ...]:
            return out_of_memory_error, self.args  # pickle cannot find a local class

    return OutOfMemoryError(message)


def release_memory() -> None:
    """Frees what a failed batch has left behind."""
    gc.collect()
    torch = sys.modules.get("torch")
    if torch and torch.cuda.is_initialized():
        torch.cuda.empty_cache()
