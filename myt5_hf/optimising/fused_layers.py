"""Layers that train a narrow model sooner on a CPU, where passes over memory cost as much as its products."""

from typing import Any

import torch
from transformers.models.t5.modeling_t5 import T5LayerNorm

from myt5_hf.model.devices import has_onednn, onednn_product
from myt5_hf.process import keep_freed_memory

# Wider models spend nearly all their time in the BLAS, near its best rate.
_WIDEST = 256


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, rows: torch.Tensor, weight: torch.Tensor) -> torch.Tensor:
        context.save_for_backward(rows, weight)
        return onednn_product(rows, weight)

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        rows, weight = context.saved_tensors
        gradient = gradient.contiguous()
        return onednn_product(gradient, weight.T), gradient.flatten(0, -2).T @ rows.flatten(0, -2)


class _Linear(torch.nn.Linear):
    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        return super().forward(rows) if torch.is_autocast_enabled("cpu") else _Product.apply(rows, self.weight)


class _Normalising(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, states: torch.Tensor, weight: torch.Tensor, epsilon: float) -> torch.Tensor:
        scale = torch.linalg.vector_norm(states, 2, -1, True).square_().div_(len(weight)).add_(epsilon).rsqrt_()
        normed = states * scale
        context.save_for_backward(normed, scale, weight)
        return normed * weight

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, None]:
        normed, scale, weight = context.saved_tensors
        products = gradient * normed
        along = (products @ weight)[..., None]
        of_states = (gradient * weight).addcmul_(normed, along, value=-1 / len(weight)).mul_(scale)
        return of_states, products.flatten(0, -2).sum(0), None


class _Norm(T5LayerNorm):
    def forward(self, states: torch.Tensor) -> torch.Tensor:
        with torch.autocast("cpu", enabled=False):
            return _Normalising.apply(states.float(), self.weight, self.variance_epsilon)


def fuse_layers(model: Any) -> None:
    """Results differ by rounding. The weights, their names and the config stay as they are."""
    if model.config.d_model > _WIDEST:
        return
    keep_freed_memory()
    replacements: dict[type, type] = {T5LayerNorm: _Norm} | ({torch.nn.Linear: _Linear} if has_onednn() else {})
    for module in list(model.modules()):
        module.__class__ = replacements.get(type(module), type(module))
        if type(getattr(module, "act", None)).__name__ == "NewGELUActivation":
            module.act = torch.nn.GELU("tanh")
