"""Makes the next batch in a thread, while the device works on this one."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Generic, TypeVar

Made = TypeVar("Made")


class Prefetcher(Generic[Made]):
    """Calls `make` for consecutive steps, one step ahead, and never beyond `last_step`."""

    def __init__(self, make: Callable[[int], Made], last_step: int) -> None:
        self._make = make
        self._last_step = last_step
        self._coming: Future[Made] | None = None

    def take(self, step: int) -> Made:
        """Gives this step's result, or raises its error, and starts on the next."""
        made = self._coming.result() if self._coming else self._make(step)
        self._coming = None
        if step < self._last_step:
            self._coming = Future()
            # A daemon, so that a run which has ended does not wait for the Hub.
            threading.Thread(target=self._fill, args=(self._coming, step + 1), daemon=True).start()
        return made

    def _fill(self, future: Future[Made], step: int) -> None:
        try:
            future.set_result(self._make(step))
        except BaseException as error:
            future.set_exception(error)
