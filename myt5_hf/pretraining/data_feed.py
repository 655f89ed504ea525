"""Brings each process its rows of a batch, and makes all processes meet a fault in the data together.

If only the process that reads had the error, the others would wait for it until they time out.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Generic, TypeVar, cast

import numpy as np
import torch
from accelerate import Accelerator
from accelerate.utils import broadcast_object_list, gather_object

from myt5_hf.codec.codec import Codec
from myt5_hf.compat.releases import Release
from myt5_hf.diagnostics import show
from myt5_hf.errors import MyT5Error
from myt5_hf.files.recipes import expand_path
from myt5_hf.files.records import Record
from myt5_hf.hub.client import RetryPolicy
from myt5_hf.pretraining.corpora import list_files, pin_revision
from myt5_hf.pretraining.mixture import Mixture
from myt5_hf.pretraining.objectives import Batch
from myt5_hf.pretraining.prepared.reading import PreparedBatches
from myt5_hf.pretraining.prepared.shards import is_prepared
from myt5_hf.pretraining.recipe import PretrainingRecipe
from myt5_hf.pretraining.streamed import Batches

Result = TypeVar("Result")

Made = TypeVar("Made")


class DataFeed:
    """A run's data, as each process sees it. All processes must make the same calls.

    Each process reads its own rows of a prepared corpus. Text is read by the main process alone,
    which sends each batch to the others, so the Hub sees one client.
    """

    _mixture: Mixture  # only in the processes that read

    def __init__(
        self,
        recipe: PretrainingRecipe,
        codec: Codec,
        accelerator: Accelerator,
        retry_policy: RetryPolicy,
        release: Release,
        revision: str | None,
    ) -> None:
        """Opens the data. The last two arguments say how a resumed run began to read it."""
        self.accelerator = accelerator
        self.retry_policy = retry_policy
        self.prepared = takes_prepared(recipe)
        self.failed_everywhere = False
        self._make: Callable[[int], _MadeBatch] = self._make_batch
        if self.prepared:
            self._run_in_readers(lambda: self._open_prepared(recipe, codec))
        else:
            recipe = replace(recipe, data=pin_revision(recipe.data, revision))
            self._run_in_readers(lambda: self._open_text(recipe, codec, release))

        self.run_on_mixture(self._show_summary)
        self.languages = self.run_on_mixture(lambda mixture: list(mixture.shares))
        self.identity = self.run_on_mixture(lambda mixture: mixture.identity())
        self.fingerprints = self.run_on_mixture(lambda mixture: mixture.fingerprints())
        self.revision = self.run_on_mixture(lambda mixture: mixture.revision)
        self.state = self.run_on_mixture(lambda mixture: mixture.state())
        self.bad_records = self.run_on_mixture(lambda mixture: mixture.bad_records)

    def prefetch_until(self, last_step: int) -> None:
        """Makes each batch while the one before is trained on. After this, only `next` may be called."""
        self._make = Prefetcher(self._make_batch, last_step).take

    def next(self, step: int) -> Batch:
        """This process's rows of the step's batch. `state` is then the position after that batch."""
        made = self._run_in_readers(lambda: self._make(step))
        self.state = made.state
        self.bad_records = made.bad_records
        own_rows = slice(None)
        if not self.prepared:
            own_rows = slice(self.accelerator.process_index, None, self.accelerator.num_processes)
        return {key: array[own_rows].astype(np.int64) for key, array in made.batch.items()}

    def restore(self, state: Record) -> None:
        """Moves to the position that a checkpoint holds."""
        self.run_on_mixture(lambda mixture: mixture.restore(state))
        self.state = state
        self.bad_records = self.run_on_mixture(lambda mixture: mixture.bad_records)

    def run_on_mixture(self, work: Callable[[Mixture], Result]) -> Result:
        """Calls `work` wherever the mixture is. All processes get its result, or all raise."""
        return self._run_in_readers(lambda: work(self._mixture))

    def _make_batch(self, step: int) -> "_MadeBatch":
        mixture = self._mixture
        # Every id fits 16 bits, which leaves a quarter as much to send.
        batch: Batch = {key: array.astype(np.int16) for key, array in mixture.next(step).items()}
        return _MadeBatch(batch, mixture.state(), mixture.bad_records)

    def _run_in_readers(self, work: Callable[[], Result]) -> Result:
        """Calls `work` in the processes that read, and shares its result or its error."""
        result = None
        fault = None
        self.retry_policy.renew()
        if self.prepared or self.accelerator.is_main_process:
            try:
                result = work()
            except Exception as error:
                fault = error
        if true_in_any_process(self.accelerator, fault is not None):
            raise self._shared_fault(fault)
        if self.prepared:
            return cast(Result, result)
        return broadcast_object_list([result])[0]

    def _shared_fault(self, own_fault: Exception | None) -> Exception:
        """This process's error if it has one, and otherwise one that names another's."""
        own_causes = []
        if own_fault:
            process = self.accelerator.process_index
            own_causes.append(f"process {process} cannot read its data: {own_fault}")
        causes = gather_object(own_causes)
        self.failed_everywhere = True
        return own_fault or MyT5Error(causes[0])

    def _open_prepared(self, recipe: PretrainingRecipe, codec: Codec) -> None:
        accelerator = self.accelerator
        mixture = PreparedBatches(recipe, codec, accelerator.process_index, accelerator.num_processes)
        # Each machine may have its own copy, so the processes of each share the checking.
        local_processes = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
        mixture.check(accelerator.local_process_index % local_processes, local_processes)
        self._mixture = mixture

    def _open_text(self, recipe: PretrainingRecipe, codec: Codec, release: Release) -> None:
        listing = list_files(recipe.data, release) if recipe.data.path else None
        recipe = replace(recipe, data=release.with_its_quotes(recipe.data))
        self._mixture = Batches(recipe, codec, listing, self.retry_policy)

    def _show_summary(self, mixture: Mixture) -> None:
        if self.accelerator.is_main_process:
            show(mixture.summary())


@dataclass
class _MadeBatch:
    """What the reading process sends to the others at each step."""

    batch: Batch
    state: Record
    bad_records: int


def takes_prepared(recipe: PretrainingRecipe) -> bool:
    """Whether the recipe's data is a folder from `myt5 prepare`."""
    if not recipe.data.path:
        return False
    return is_prepared(Path(expand_path(recipe.data.path)))


def true_in_any_process(accelerator: Accelerator, flag: bool) -> bool:
    """Whether any process has its flag set. All processes must call this."""
    if accelerator.num_processes == 1:
        return flag
    own_count = torch.tensor(float(flag), device=accelerator.device)
    return bool(accelerator.reduce(own_count, "sum"))


class Prefetcher(Generic[Made]):
    """Calls `make` in a thread for the next step, while the device works on this one. It stops at `last_step`."""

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
