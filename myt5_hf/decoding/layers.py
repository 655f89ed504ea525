"""The parts of T5 that our encoder and our decoder share, computed straight from the weights."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import gelu, rms_norm, scaled_dot_product_attention
from transformers.activations import NewGELUActivation

from myt5_hf.decoding.projections import Projection

if TYPE_CHECKING:
    from transformers.models.t5.modeling_t5 import T5Attention, T5LayerFF, T5LayerNorm, T5Stack

    from myt5_hf.decoding.replay import Workspace


class FeedForward:
    """T5's feed-forward layer, gated or not."""

    def __init__(self, layer: T5LayerFF, repeated: bool, workspace: Workspace | None = None) -> None:
        dense = layer.DenseReluDense
        self.norm = Norm(layer.layer_norm)
        self.width = dense.wo.in_features
        self.out = Projection(dense.wo, repeated=repeated, workspace=workspace)

        inputs = (dense.wi_0, dense.wi_1) if hasattr(dense, "wi_1") else (dense.wi,)
        if repeated:
            self.inputs = [Projection(*inputs, repeated=True, workspace=workspace)]  # together, for one product
        else:
            self.inputs = [Projection(linear) for linear in inputs]

        self.activation = dense.act
        if isinstance(dense.act, NewGELUActivation):  # transformers computes this one in eight operations
            self.activation = partial(gelu, approximate="tanh")
            if not repeated and dense.wo.weight.device.type == "cpu" and dense.wo.weight.dtype == torch.float32:
                self.activation = _gelu_by_sigmoid

    def add_to(self, states: Tensor) -> None:
        """Adds the layer's output to `states`, in place."""
        normed = self.norm(states)
        parts: list[Tensor] = []
        for project in self.inputs:
            parts += project(normed).view(states.shape[0], -1, self.width).unbind(1)
        hidden = self.activation(parts[0])
        if len(parts) > 1:
            hidden.mul_(parts[1])
        states += self.out(hidden)


def _gelu_by_sigmoid(values: Tensor) -> Tensor:
    """The same function as `gelu_new`, since (1 + tanh(u)) / 2 = sigmoid(2u). On a CPU, tanh is much slower."""
    scale = 2 * math.sqrt(2 / math.pi)
    factors = torch.addcmul(values.new_tensor(scale), values, values, value=0.044715 * scale)
    return factors.mul_(values).sigmoid_().mul_(values)


class Norm:
    """T5's RMS norm."""

    def __init__(self, layer: T5LayerNorm) -> None:
        self.weight = layer.weight
        self.epsilon = layer.variance_epsilon
        # On a CPU `rms_norm` is ten operations, and each finds the caches emptied by the last
        # product. With n = d_model, x * w * sqrt(n) / hypot(|x|, sqrt(n * epsilon)) takes four.
        self.by_hand = self.weight.device.type == "cpu" and self.weight.dtype == torch.float32
        if self.by_hand:
            self.scale = self.weight * len(self.weight) ** 0.5
            self.floor = self.weight.new_tensor((len(self.weight) * self.epsilon) ** 0.5)

    def __call__(self, states: Tensor) -> Tensor:
        if self.by_hand:
            return (states * self.scale).div_(vector_norm(states, 2, -1, True).hypot_(self.floor))
        return rms_norm(states, self.weight.shape, self.weight, self.epsilon)


def position_bias(stack: T5Stack, relative_positions: Tensor) -> Tensor:
    """Each head's bias for each relative position, which is a key's position minus its query's."""
    return attention_bias(stack.block[0].layer[0].SelfAttention, relative_positions)  # all layers use the first's


def attention_bias(attention: T5Attention, relative_positions: Tensor) -> Tensor:
    """The same, from the layer that holds the biases."""
    buckets = attention._relative_position_bucket(
        relative_positions,
        not attention.is_decoder,
        attention.relative_attention_num_buckets,
        attention.relative_attention_max_distance,
    )
    return attention.relative_attention_bias(buckets).t().contiguous()


def attend(queries: Tensor, keys_and_values: Tensor, bias: Tensor | None) -> Tensor:
    """Attention over tensors by row, head, position and width. The result has a row per token."""
    keys, values = keys_and_values.unbind()
    attended = scaled_attention(queries, keys, values, bias).transpose(1, 2)
    return attended.reshape(attended.shape[0] * attended.shape[1], -1)


def scaled_attention(
    queries: Tensor, keys: Tensor, values: Tensor, bias: Tensor | None, dropout: float = 0.0
) -> Tensor:
    """SDPA as T5 has it, whose weights hold the scale."""
    if queries.device.type == "mps":  # before torch 2.12, it can be wrong there for transposed queries
        queries = queries.contiguous()
    return scaled_dot_product_attention(queries, keys, values, bias, dropout, scale=1.0)


def padding_bias(is_token: Tensor, dtype: torch.dtype) -> Tensor:
    """An attention bias that hides padding from all heads and queries."""
    bias = torch.zeros(is_token.shape, dtype=dtype, device=is_token.device)
    return bias.masked_fill_(~is_token, -torch.inf)[:, None, None]
