"""What pretraining and fine-tuning both need from Accelerate."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import torch

from myt5_hf.errors import MyT5Error


class DivergedError(MyT5Error):
    """The loss, the gradients or the weights are no longer finite."""


def reduce_gradients_in_fp32(accelerator: Any) -> None:
    """Call before `prepare`. DDP sums gradients in fp32, while Accelerate has FSDP sum them in half precision."""
    plugin = getattr(accelerator.state, "fsdp_plugin", None)
    if plugin and plugin.mixed_precision_policy:
        plugin.mixed_precision_policy = dataclasses.replace(plugin.mixed_precision_policy, reduce_dtype=torch.float32)


def finite_everywhere(accelerator: Any, tensors: Iterable[torch.Tensor]) -> bool:
    """All processes must call this, and all get the same answer."""
    faults = torch.zeros((), device=accelerator.device)
    for tensor in tensors:
        faults += ~(tensor.to_local() if hasattr(tensor, "to_local") else tensor).isfinite().all()
    return not accelerator.reduce(faults, "sum")


@torch.no_grad()
def check_sound(model: Any, accelerator: Any, step: int, compute_loss: Callable[[], torch.Tensor]) -> None:
    """Call before saving. An update can break the weights although its own loss was finite, even while they stay
    finite themselves, and such weights must not push good ones out."""
    # Once the squares overflow, T5's norms give zero, and with it a loss that looks harmless.
    if not finite_everywhere(accelerator, (parameter.square() for parameter in model.parameters())):
        raise DivergedError(f"the weights are not finite after step {step}")
    was_training = model.training
    model.eval()  # so that no random number is drawn
    try:
        if not finite_everywhere(accelerator, [compute_loss()]):
            raise DivergedError(f"the loss is not finite after step {step}")
    finally:
        model.train(was_training)
        # FSDP leaves the outermost weights gathered after a pass that has no backward.
        getattr(accelerator.unwrap_model(model), "reshard", lambda: None)()
