"""Keeps a run's numbers sound: precise sums of gradients, and checks that all is still finite."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import torch

from myt5_hf.errors import MyT5Error

if TYPE_CHECKING:
    from accelerate import Accelerator


class DivergedError(MyT5Error):
    """The loss, the gradients or the weights are no longer finite."""


@torch.no_grad()
def check_sound(
    model: torch.nn.Module,
    accelerator: Accelerator,
    step: int,
    compute_loss: Callable[[], torch.Tensor],
) -> None:
    """Raises `DivergedError` if the weights, or the loss that they give, are not finite.

    Call it before saving, so that broken weights never push good ones out. An update can break
    the weights although its own loss was finite, and even while they stay finite themselves.
    """
    # Once the squares overflow, T5's norms give zero, and with it a loss that looks harmless.
    squares = (parameter.square() for parameter in model.parameters())
    if not finite_everywhere(accelerator, squares):
        raise DivergedError(f"the weights are not finite after step {step}")

    was_training = model.training
    model.eval()  # so that no random number is drawn
    try:
        if not finite_everywhere(accelerator, [compute_loss()]):
            raise DivergedError(f"the loss is not finite after step {step}")
    finally:
        model.train(was_training)
        # FSDP leaves the outermost weights gathered after a pass that has no backward.
        unwrapped = accelerator.unwrap_model(model)
        if hasattr(unwrapped, "reshard"):
            unwrapped.reshard()


def finite_everywhere(accelerator: Accelerator, tensors: Iterable[torch.Tensor]) -> bool:
    """Tells whether the tensors are finite in all processes, which must all call this."""
    faults = torch.zeros((), device=accelerator.device)
    for tensor in tensors:
        if hasattr(tensor, "to_local"):  # under FSDP, each process checks its own shard
            tensor = tensor.to_local()
        faults += ~tensor.isfinite().all()
    return not accelerator.reduce(faults, "sum")


def reduce_gradients_in_fp32(accelerator: Accelerator) -> None:
    """Makes FSDP sum gradients in fp32, as DDP does. Call it before `prepare`.

    Accelerate would have FSDP sum them in half precision.
    """
    plugin = getattr(accelerator.state, "fsdp_plugin", None)
    if plugin and plugin.mixed_precision_policy:
        policy = plugin.mixed_precision_policy
        plugin.mixed_precision_policy = dataclasses.replace(policy, reduce_dtype=torch.float32)
