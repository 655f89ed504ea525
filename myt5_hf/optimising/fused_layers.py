"""Layers that train a narrow model faster on a CPU.

In such a model the passes over memory cost as much as the matrix products. These layers compute
the same functions as T5's own in fewer passes, and multiply with oneDNN where it is available.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch.autograd.function import FunctionCtx
from transformers import PreTrainedModel
from transformers.models.t5.modeling_t5 import T5LayerNorm

from myt5_hf.model.devices import has_onednn, onednn_product
from myt5_hf.process import keep_freed_memory

# Wider models spend nearly all their time in the BLAS, near its best rate.
_WIDEST = 256


def is_narrow(model: PreTrainedModel) -> bool:
    """Whether this is a T5 that is narrow enough to gain from these layers."""
    return has_narrow_shape(model.config.to_dict())


def has_narrow_shape(config: Mapping[str, Any]) -> bool:
    """The same, for a model's config."""
    return config.get("model_type") == "t5" and config["d_model"] <= _WIDEST


def fuse_layers(model: PreTrainedModel) -> None:
    """Replaces a narrow model's norms, linear layers and activations with faster ones, in place.

    Results differ by rounding. The weights, their names and the config stay as they are.
    """
    if model.config.d_model > _WIDEST:
        return
    keep_freed_memory()
    replacements: dict[type, type] = {T5LayerNorm: _Norm}
    if has_onednn():
        replacements[torch.nn.Linear] = _Linear
    for module in list(model.modules()):
        if type(module) in replacements:
            module.__class__ = replacements[type(module)]
        activation = getattr(module, "act", None)
        if type(activation).__name__ == "NewGELUActivation":
            module.act = torch.nn.GELU("tanh")  # the same formula, in one kernel


class _Linear(torch.nn.Linear):
    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        """Multiplies with oneDNN, except under autocast, which does not know that kernel."""
        if torch.is_autocast_enabled("cpu"):
            return super().forward(rows)
        return _Product.apply(rows, self.weight)


class _Product(torch.autograd.Function):
    """oneDNN's matrix product, which has no gradient of its own."""

    @staticmethod
    def forward(context: FunctionCtx, rows: torch.Tensor, weight: torch.Tensor) -> torch.Tensor:
        """Computes `rows @ weight.T`."""
        context.save_for_backward(rows, weight)
        return onednn_product(rows, weight)

    @staticmethod
    def backward(context: FunctionCtx, gradient: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor | None]:
        """Gives the gradients of the rows and of the weight."""
        rows, weight = context.saved_tensors
        gradient = gradient.contiguous()
        rows_gradient = onednn_product(gradient, weight.T)
        if not context.needs_input_grad[1]:  # frozen, as under an adapter
            return rows_gradient, None
        weight_gradient = gradient.flatten(0, -2).T @ rows.flatten(0, -2)
        return rows_gradient, weight_gradient


class _Norm(T5LayerNorm):
    def forward(self, states: torch.Tensor) -> torch.Tensor:
        """Normalises in fp32, whatever the precision of the rest."""
        with torch.autocast("cpu", enabled=False):
            return _RmsNorm.apply(states.float(), self.weight, self.variance_epsilon)


class _RmsNorm(torch.autograd.Function):
    """T5's norm with its gradient written out, which saves autograd's temporary tensors."""

    @staticmethod
    def forward(
        context: FunctionCtx,
        states: torch.Tensor,
        weight: torch.Tensor,
        epsilon: float,
    ) -> torch.Tensor:
        """Divides each state by its root mean square, and multiplies it by the weight."""
        lengths = torch.linalg.vector_norm(states, 2, dim=-1, keepdim=True)
        scale = lengths.square_().div_(len(weight)).add_(epsilon).rsqrt_()
        normed = states * scale
        context.save_for_backward(normed, scale, weight)
        return normed * weight

    @staticmethod
    def backward(context: FunctionCtx, gradient: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        """Gives the gradients of the states and of the weight."""
        normed, scale, weight = context.saved_tensors
        products = gradient * normed
        # A state's length does not change the output, so the part along the state is taken out.
        along = (products @ weight)[..., None]
        across = (gradient * weight).addcmul_(normed, along, value=-1 / len(weight))
        # An overflow makes the scale 0. That must give NaN, as in T5's own norm, or a broken run would go on.
        states_gradient = across.mul_(scale / (scale > 0))
        weight_gradient = products.flatten(0, -2).sum(0)
        return states_gradient, weight_gradient, None
