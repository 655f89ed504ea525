"""Brings each process its rows, and makes a fault in the data one that all processes meet together."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from accelerate import Accelerator
from accelerate.utils import broadcast_object_list, gather_object

from myt5_hf.codec.codec import Codec
from myt5_hf.diagnostics import show
from myt5_hf.errors import MyT5Error
from myt5_hf.files.recipes import expand_path
from myt5_hf.hub.client import RetryPolicy
from myt5_hf.pretraining.corpora import list_folder, pinned
from myt5_hf.pretraining.mixture import Mixture
from myt5_hf.pretraining.objectives import Batch
from myt5_hf.pretraining.prepared.reading import PreparedBatches
from myt5_hf.pretraining.prepared.shards import is_prepared
from myt5_hf.pretraining.recipe import PretrainingRecipe
from myt5_hf.pretraining.streamed import Batches

Result = TypeVar("Result")


def takes_prepared(recipe: PretrainingRecipe) -> bool:
    return bool(recipe.data.path) and is_prepared(Path(expand_path(str(recipe.data.path))))


def anyone(accelerator: Accelerator, flag: bool) -> bool:
    """All processes must call this."""
    if accelerator.num_processes == 1:
        return flag
    return bool(accelerator.reduce(torch.tensor(float(flag), device=accelerator.device), "sum"))


class Feed:
    """Each process reads its own rows of a prepared corpus. Text is read by the main process alone, which sends each
    batch to the others, so the Hub sees one client."""

    def __init__(
        self,
        recipe: PretrainingRecipe,
        codec: Codec,
        accelerator: Accelerator,
        retry_policy: RetryPolicy,
        first_release: bool,
        revision: str | None,
    ) -> None:
        self.accelerator, self.retry_policy, self.prepared = accelerator, retry_policy, takes_prepared(recipe)
        self._mixture: Any = None
        self.failed_everywhere = False

        def open_data(_: Any) -> None:
            if self.prepared:
                self._mixture = PreparedBatches(recipe, codec, accelerator.process_index, accelerator.num_processes)
                on_this_machine = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
                self._mixture.check(accelerator.local_process_index % on_this_machine, on_this_machine)
            else:
                listing = list_folder(recipe.data, first_release) if recipe.data.path else None
                self._mixture = Batches(
                    replace(recipe, data=pinned(recipe.data, revision)), codec, listing, retry_policy
                )

        self.ask(open_data)
        self.ask(lambda mixture: show(mixture.summary()) if accelerator.is_main_process else None)
        self.languages, self.identity, self.revision = self.ask(lambda m: (list(m.shares), m.identity(), m.revision))
        self.state, self.bad_records = self.ask(lambda mixture: (mixture.state(), mixture.bad_records))

    def restore(self, state: dict[str, Any]) -> None:
        self.ask(lambda mixture: mixture.restore(state))
        self.state, self.bad_records = state, self.ask(lambda mixture: mixture.bad_records)

    def next(self, step: int) -> Batch:
        """This process's rows. `state` is then the one after them."""

        def make(mixture: Mixture) -> tuple[Batch, dict[str, Any], int]:
            batch = {key: array.astype(np.int16) for key, array in mixture.next(step).items()}
            return batch, mixture.state(), mixture.bad_records

        batch, self.state, self.bad_records = self.ask(make)
        own = (
            slice(None)
            if self.prepared
            else slice(self.accelerator.process_index, None, self.accelerator.num_processes)
        )
        return {key: array[own].astype(np.int64) for key, array in batch.items()}

    def ask(self, work: Callable[[Mixture], Result]) -> Result:
        """All processes must call this. All get a result, or all raise."""
        accelerator, fault = self.accelerator, None
        result: Any = None
        self.retry_policy.renew()
        if self.prepared or accelerator.is_main_process:
            try:
                result = work(self._mixture)
            except Exception as error:
                fault = error
        if anyone(accelerator, fault is not None):
            causes = gather_object(
                [f"process {accelerator.process_index} cannot read its data: {fault}"] if fault else []
            )
            self.failed_everywhere = True
            raise fault or MyT5Error(causes[0])
        return result if self.prepared else broadcast_object_list([result])[0]
