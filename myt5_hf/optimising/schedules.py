"""An optimiser's settings and its learning rate at each step. This needs no torch."""

import math
from dataclasses import dataclass
from typing import Literal

from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

from myt5_hf.files.recipes import Settings


@dataclass(frozen=True)
class OptimiserSettings(Settings):
    """The `optimiser` section of a recipe."""

    kind: Literal["adafactor", "adamw_scaled", "muon"] = "adafactor"
    """The optimiser. All kinds scale each update by the root mean square (RMS) of its tensor."""
    schedule: Literal["inverse_sqrt", "cosine", "constant"] = "inverse_sqrt"
    """How the learning rate falls after the warm-up."""
    learning_rate: PositiveFloat = 0.01
    """The peak rate, relative to each tensor's RMS. 0.01 with 10,000 warm-up steps gives 1/sqrt(max(step, 10,000))."""
    warmup_steps: PositiveInt = 10_000
    """The steps of warm-up: at a constant rate for `inverse_sqrt`, and rising for `cosine`. `constant` ignores it."""
    weight_decay: NonNegativeFloat = 0.0
    """The weight decay, decoupled from the gradient as in AdamW."""
    max_gradient_norm: PositiveFloat | None = None
    """Gradients are clipped to this norm. None does not clip."""


def learning_rate(settings: OptimiserSettings, step: int, total_steps: int) -> float:
    """Gives the learning rate of update number `step`, counted from 1.

    The schedule has no state, so resuming cannot lose it.
    """
    peak = settings.learning_rate
    warmup = settings.warmup_steps
    if settings.schedule == "constant":
        return peak
    if settings.schedule == "inverse_sqrt":
        return peak * math.sqrt(warmup / max(step, warmup))
    if step <= warmup:
        return peak * step / warmup
    # The cosine would reach zero one step after the last, so that the last step still learns.
    angle = math.pi * (step - warmup) / (total_steps - warmup + 1)
    return peak * (1 + math.cos(angle)) / 2
