"""The two optimisers."""

from collections.abc import Iterable
from typing import Any

import torch

# A tensor that starts at zero must still move.
_SMALLEST_SCALE = 1e-3


def _rms(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.square().mean().sqrt()


def _mean(matrix: Any, dimension: int) -> torch.Tensor:
    mean = matrix.mean(dimension, keepdim=True)
    if not hasattr(mean, "placements"):
        return mean
    # Under FSDP a mean across shards stays a pending sum, which a checkpoint cannot hold.
    from torch.distributed.tensor import Replicate

    return mean.redistribute(placements=[Replicate() if place.is_partial() else place for place in mean.placements])


def _is_factored(shape: torch.Size) -> bool:
    return len(shape) == 2 and min(shape) >= 128


def state_size(kind: str, shape: torch.Size) -> int:
    """How many numbers an optimiser keeps for a parameter."""
    return 2 * shape.numel() if kind == "adamw_scaled" else sum(shape) if _is_factored(shape) else shape.numel()


class _RelativeOptimiser(torch.optim.Optimizer):
    """Steps in proportion to each tensor's RMS, which T5's initialisation varies a hundredfold.

    LoRA turns `relative` off: half of its matrices start at zero, and would hardly move.
    """

    def __init__(
        self, parameters: Iterable[torch.Tensor], lr: float, weight_decay: float = 0.0, relative: bool = True
    ) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})
        self.relative = relative

    def direction(self, gradient: torch.Tensor, state: dict[str, Any]) -> torch.Tensor:
        raise NotImplementedError

    @torch.no_grad()
    def step(self, closure: None = None) -> None:
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is None:
                    continue
                state = self.state[parameter]
                state["step"] = int(state.get("step", 0)) + 1
                update = self.direction(parameter.grad, state)
                if self.relative:
                    update.mul_(_rms(parameter).clamp(min=_SMALLEST_SCALE))
                if group["weight_decay"]:
                    parameter.mul_(1 - group["lr"] * group["weight_decay"])
                parameter.sub_(update, alpha=group["lr"])


class Adafactor(_RelativeOptimiser):
    """With T5X's settings: decay 1 - step^-0.8, no momentum, updates clipped to RMS 1, and factored second
    moments only for matrices of at least 128 in both dimensions.

    The Adafactors of torch and transformers factor every matrix, the small position biases too.
    """

    def direction(self, gradient: torch.Tensor, state: dict[str, Any]) -> torch.Tensor:
        squares = gradient.square().add_(1e-30)
        factored = _is_factored(gradient.shape)
        means = {"rows": _mean(squares, 1), "columns": _mean(squares, 0)} if factored else {"squares": squares}
        new_share = state["step"] ** -0.8
        for name, mean in means.items():
            state[name] = state[name] * (1 - new_share) + mean * new_share if name in state else mean
        if factored:
            update = gradient * (state["rows"] / state["rows"].mean()).rsqrt() * state["columns"].rsqrt()
        else:
            update = gradient * state["squares"].rsqrt()
        return update.div_(_rms(update).clamp(min=1.0))


class ScaledAdamW(_RelativeOptimiser):
    """AdamW with Adafactor's parameter scaling, as nanoT5 proposes; plain AdamW diverges on T5."""

    def direction(self, gradient: torch.Tensor, state: dict[str, Any]) -> torch.Tensor:
        first, second, step = 0.9, 0.999, state["step"]
        if step == 1:
            state["mean"], state["squares"] = torch.zeros_like(gradient), torch.zeros_like(gradient)
        state["mean"].lerp_(gradient, 1 - first)
        state["squares"].lerp_(gradient.square(), 1 - second)
        return (state["mean"] / (1 - first**step)).div_((state["squares"] / (1 - second**step)).sqrt_().add_(1e-8))


OPTIMISERS = {"adafactor": Adafactor, "adamw_scaled": ScaledAdamW}
