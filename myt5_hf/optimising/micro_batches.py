"""Chooses how many examples go through the model at once, and whether to use gradient checkpointing.

Neither changes the update, which is always that of the recipe's whole batch. Start at `fit_to_memory`.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import torch
from accelerate.utils import extract_model_from_parallel, gather_object

from myt5_hf.errors import MyT5Error
from myt5_hf.model.out_of_memory import Outcome, out_of_memory_error, until_it_fits
from myt5_hf.optimising.memory import MemoryNeeds, free_bytes

if TYPE_CHECKING:
    from transformers import PreTrainedModel

    from myt5_hf.optimising.memory_settings import MemorySettings

_GB = 1e9
# The rest is left for fragmentation, the optimiser's temporary tensors and the libraries' work space.
_USABLE_SHARE = 0.85
# With fewer of the longest examples in a pass, a GPU idles more than checkpointing would cost.
_FEWEST_WITHOUT_CHECKPOINTING = 2


class Lengths(NamedTuple):
    """The tokens that a batch's inputs and targets are padded to."""

    inputs: int
    targets: int


@dataclass
class MicroBatches:
    """A run's way of dividing its batches, which gets smaller if memory runs out."""

    most_examples: int
    checkpointing: bool = False
    may_checkpoint: bool = False
    """Whether checkpointing may still be turned on."""
    needs: MemoryNeeds | None = None
    """None for a model that is no T5, whose memory is then taken to grow with its tokens."""
    room: float = math.inf
    """The bytes that a pass may take."""
    summary: list[str] = field(default_factory=list)
    """A line on what was chosen, if the recipe's own settings did not fit."""

    def size(self, lengths: Lengths) -> int:
        """Counts the examples of these lengths that go into one pass."""
        return max(self.fitting(lengths, self.checkpointing, self.most_examples), 1)

    def validation_size(self, lengths: Lengths, most: int) -> int:
        """Does the same for passes without gradients, which need no more than those with checkpointing."""
        return max(self.fitting(lengths, True, most), 1)

    def run(
        self,
        attempt: Callable[[], Outcome],
        model: PreTrainedModel,
        lengths: Lengths,
        advice: str,
        may_retry: Callable[[], bool] = lambda: True,
    ) -> Outcome:
        """Computes a batch's gradients by `attempt`, and again with smaller passes for as long as memory runs out."""

        def make_room() -> None:
            model.zero_grad()
            was_checkpointing = self.checkpointing
            self.shrink(lengths, advice)
            if self.checkpointing != was_checkpointing:
                enable_gradient_checkpointing(extract_model_from_parallel(model))

        return until_it_fits(attempt, make_room, may_retry)

    def shrink(self, lengths: Lengths, advice: str) -> None:
        """Halves the passes after memory ran out on a batch, or else turns checkpointing on, or else raises."""
        size = self.size(lengths) // 2
        if size:
            change = f"micro-batches of {size:,}"
        elif self.may_checkpoint and not self.checkpointing:
            self.checkpointing = True
            size = 1
            change = "gradient checkpointing"
        else:
            if not self.checkpointing:
                advice = f"pass --set run.gradient_checkpointing=true, or {advice}"
            raise out_of_memory_error(f"memory ran out on a single example of {_tokens(lengths)}; {advice}")
        self.room = self.bytes_for(size, lengths, self.checkpointing)
        warnings.warn(f"memory ran out on examples of {_tokens(lengths)}; trying again with {change}", stacklevel=1)

    def smaller_settings(self, lengths: Lengths) -> str:
        """Names the settings with which several processes should resume after memory ran out."""
        flags = f"--set run.micro_batch_size={max(self.size(lengths) // 2, 1)}"
        if not self.checkpointing:
            flags += " --set run.gradient_checkpointing=true"
        return flags

    def fitting(self, lengths: Lengths, checkpointing: bool, most: int) -> int:
        """Counts the examples that there is room for, up to `most`. It may be none."""
        shared = self.bytes_for(0, lengths, checkpointing)
        each = self.bytes_for(1, lengths, checkpointing) - shared
        return math.floor(min((self.room - shared) / each, most))

    def bytes_for(self, examples: int, lengths: Lengths, checkpointing: bool) -> int:
        """Estimates the memory of one pass."""
        if self.needs is None:
            return examples * sum(lengths)
        return self.needs.per_pass(*lengths) + examples * self.needs.per_example(*lengths, checkpointing)


def fit_to_memory(
    settings: MemorySettings,
    most_examples: int,
    needs: MemoryNeeds | None,
    longest: Lengths,
    device: torch.device,
    advice: str,
) -> MicroBatches:
    """Fits the passes to the free memory, as far as the user has left their settings open.

    All processes must call this, before they load the model, and all get the same answer. `advice`
    says how else to need less memory.
    """
    may_checkpoint = "gradient_checkpointing" in settings.automatic
    plan = MicroBatches(most_examples, settings.gradient_checkpointing, may_checkpoint, needs)
    free = _least_free_bytes(settings, device)
    if needs is None or free is None:
        return plan

    fixed = sum(needs.fixed.values())
    plan.room = _USABLE_SHARE * free - fixed
    may_shrink = "micro_batch_size" in settings.automatic
    wanted = min(most_examples, _FEWEST_WITHOUT_CHECKPOINTING) if may_shrink else most_examples
    if may_checkpoint and plan.fitting(longest, plan.checkpointing, wanted) < wanted:
        plan.checkpointing = True
    if not may_shrink:
        plan.room = math.inf

    size = plan.size(longest)
    needed = fixed + plan.bytes_for(size, longest, plan.checkpointing)
    if needed > free:
        _report_shortage(plan, size, needed, free, device, advice)
    if size < most_examples or plan.checkpointing != settings.gradient_checkpointing:
        plan.summary = [_summary(plan, longest, free, settings)]
    return plan


def enable_gradient_checkpointing(model: PreTrainedModel) -> None:
    """Makes a model compute its activations again in the backward pass."""
    options = {"use_reentrant": False}
    if hasattr(model, "activation_checkpointing_enable"):
        model.activation_checkpointing_enable(options)
    else:  # its name in older versions of transformers, which later ones deprecate
        model.gradient_checkpointing_enable(options)


def _least_free_bytes(settings: MemorySettings, device: torch.device) -> float | None:
    if settings.memory_gb:
        return settings.memory_gb * _GB
    told = [free for free in gather_object([free_bytes(device)]) if free is not None]
    return min(told, default=None)


def _report_shortage(
    plan: MicroBatches, size: int, needed: float, free: float, device: torch.device, advice: str
) -> None:
    """Refuses on a CPU, where the system would kill the process without a word. A GPU may still try."""
    remedies = []
    if size > 1:
        remedies.append("lower run.micro_batch_size")
    if not plan.checkpointing:
        remedies.append("pass --set run.gradient_checkpointing=true")
    message = (
        f"this run needs about {needed / _GB:,.1f} GB of memory, and {free / _GB:,.1f} GB are free; "
        f"{', or '.join([*remedies, advice])}"
    )
    if device.type == "cpu":
        raise MyT5Error(f"{message}. If more is available, such as swap, state it with --set run.memory_gb=N")
    warnings.warn(message, stacklevel=1)


def _summary(plan: MicroBatches, longest: Lengths, free: float, settings: MemorySettings) -> str:
    choices = []
    size = plan.size(longest)
    if size < plan.most_examples:
        choices.append(f"micro-batches hold {size:,} of the longest examples ({_tokens(longest)}) or more short ones")
    if plan.checkpointing != settings.gradient_checkpointing:
        choices.append("gradient checkpointing is on")
    return f"memory: to fit into {free / _GB:,.1f} GB, {', and '.join(choices)}; the updates stay the same"


def _tokens(lengths: Lengths) -> str:
    return f"{lengths.inputs:,} input and {lengths.targets:,} target tokens"
