"""An optimiser's settings and its learning rate at each step. This needs no torch."""

import math
from dataclasses import dataclass
from typing import Literal

from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt

from myt5_hf.files.recipes import Settings


@dataclass(frozen=True)
class OptimiserSettings(Settings):
    """The `optimiser` section of a recipe."""

    kind: Literal["adafactor", "adamw_scaled"] = "adafactor"
    """Both scale a step by its tensor's RMS."""
    schedule: Literal["inverse_sqrt", "cosine", "constant"] = "inverse_sqrt"
    """How the rate falls after the warm-up."""
    learning_rate: PositiveFloat = 0.01
    """The peak, relative to each tensor's RMS. 0.01 with 10,000 warm-up steps is 1/sqrt(max(step, 10,000))."""
    warmup_steps: PositiveInt = 10_000
    """Constant steps for `inverse_sqrt`; a linear rise for `cosine`; of no use to `constant`."""
    weight_decay: NonNegativeFloat = 0.0
    """Decoupled from the gradient."""
    max_gradient_norm: PositiveFloat | None = None
    """Gradients are clipped to this. None does not clip."""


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
