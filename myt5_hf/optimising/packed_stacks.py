"""T5's encoder and decoder for training on a CPU, without padding and with cheap dropout.

Even in a batch of similar examples much is padding, as inputs and targets cannot both be sorted.
Here a batch's tokens lie end to end, and only attention sees them as padded rows. The model's own
layers do the products, so adapters and `fused_layers` still apply.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx
from transformers import PreTrainedModel
from transformers.modeling_outputs import BaseModelOutputWithPastAndCrossAttentions
from transformers.models.t5.modeling_t5 import T5Attention, T5Stack

from myt5_hf.model.devices import in_product_precision, product_dtype

# oneDNN compiles a kernel for each new shape, so the number of tokens is rounded up to a multiple.
_TOKEN_MULTIPLE = 32
# Dropout draws 16 bits for each activation.
_RANDOM_VALUES = 1 << 16
# Added to a score that must get no attention. It is finite, so that the sum of two is too.
_MASKED = -1e30


def pack_stacks(model: PreTrainedModel, autocasts_attention: bool = False) -> None:
    """Makes a T5 skip padding while it trains, in place.

    It must then be given `decoder_attention_mask`, with the padding on the right. The logits of
    real tokens differ by rounding, and dropout draws other random numbers. The weights, their names
    and the config stay as they are.

    Attention computes in fp32, unless `autocasts_attention` is set. In bf16 each new shape needs a
    new kernel, so that pays only if the batches have few shapes.
    """
    for module in model.modules():
        if type(module) is T5Stack:
            module.__class__ = _PackedStack
            module.autocasts_attention = autocasts_attention


class _PackedStack(T5Stack):
    def forward(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        encoder_hidden_states: Tensor | None = None,
        encoder_attention_mask: Tensor | None = None,
        **others: object,
    ) -> BaseModelOutputWithPastAndCrossAttentions:
        """Computes the last hidden states. Those at the places of padding mean nothing."""
        if not self.training or input_ids is None or attention_mask is None:
            return super().forward(input_ids, attention_mask, encoder_hidden_states, encoder_attention_mask, **others)

        rate = self.config.dropout_rate
        dtype = product_dtype(input_ids.device) if self.autocasts_attention else torch.float32
        layout = _Layout(attention_mask, self.config.num_heads, dtype)
        bias = self._self_attention_bias(layout)
        if encoder_hidden_states is not None and encoder_attention_mask is not None:
            source_layout = _Layout(encoder_attention_mask, self.config.num_heads, dtype)
            source = in_product_precision(source_layout.pack(encoder_hidden_states))

        states = _dropped(self.embed_tokens(layout.pack(input_ids)), rate)
        for block in self.block:
            layer = block.layer[0]
            normed = in_product_precision(layer.layer_norm(states))
            attended = _attend(layer.SelfAttention, normed, layout, normed, layout, bias)
            states = states + _dropped(attended, rate)
            if self.is_decoder:
                layer = block.layer[1]
                normed = layer.layer_norm(states)
                attended = _attend(layer.EncDecAttention, normed, layout, source, source_layout, source_layout.bias)
                states = states + _dropped(attended, rate)
            layer = block.layer[-1]
            normed = in_product_precision(layer.layer_norm(states))
            states = states + _dropped(_feed_forward(layer.DenseReluDense, normed, rate), rate)
        states = _dropped(self.final_layer_norm(states), rate)
        return BaseModelOutputWithPastAndCrossAttentions(last_hidden_state=layout.unpack(states))

    def _self_attention_bias(self, layout: "_Layout") -> Tensor:
        """The position bias and the mask in one tensor, which all layers share."""
        width = layout.width
        positions = self.block[0].layer[0].SelfAttention.compute_bias(width, width).contiguous()
        if self.is_decoder:  # padding comes last, so hiding the future hides it too
            return positions + torch.full((width, width), _MASKED).triu(1)
        return positions + layout.bias


class _Layout:
    """Moves a batch between padded rows and tokens that lie end to end."""

    def __init__(self, mask: Tensor, heads: int, dtype: torch.dtype) -> None:
        self.dtype = dtype
        self.rows, self.width = mask.shape
        self.heads = heads
        self.bias = (1.0 - mask[:, None, None, :].float()) * _MASKED

        places = mask.flatten().nonzero()[:, 0]
        count = len(places) + -len(places) % _TOKEN_MULTIPLE
        self._tokens = _Placement(places, count, mask.numel())
        # Attention wants each head's positions together, and the same move can transpose them.
        row = places // self.width
        position = places % self.width
        by_head = (row[:, None] * heads + torch.arange(heads)) * self.width + position[:, None]
        self._by_head = _Placement(by_head.flatten(), count * heads, mask.numel() * heads)

    def pack(self, padded: Tensor) -> Tensor:
        """From rows and positions to tokens."""
        return self._tokens.pack(padded.flatten(0, 1))

    def unpack(self, packed: Tensor) -> Tensor:
        """From tokens to rows and positions."""
        return self._tokens.unpack(packed).unflatten(0, (self.rows, self.width))

    def split_heads(self, packed: Tensor) -> Tensor:
        """From tokens to rows, heads and positions, in the type that attention computes in."""
        padded = self._by_head.unpack(packed.reshape(len(packed) * self.heads, -1).to(self.dtype))
        return padded.unflatten(0, (self.rows, self.heads, self.width))

    def join_heads(self, padded: Tensor) -> Tensor:
        """From rows, heads and positions to tokens."""
        packed = self._by_head.pack(padded.flatten(0, 2))
        return packed.view(len(packed) // self.heads, -1)


class _Placement:
    """Says where each packed vector lies among the padded ones. What has no place becomes zero."""

    def __init__(self, places: Tensor, packed_count: int, padded_count: int) -> None:
        self._count = len(places)
        self._places = torch.zeros(packed_count, dtype=torch.long)
        self._places[: self._count] = places
        self._sources = torch.zeros(padded_count, dtype=torch.long)
        self._sources[places] = torch.arange(self._count)
        is_padding = np.ones(padded_count, bool)
        is_padding[places.numpy()] = False
        self._padding = np.flatnonzero(is_padding)

    def pack(self, padded: Tensor) -> Tensor:
        """Leaves the padding out."""
        return _Move.apply(padded, self._packed, self._padded)

    def unpack(self, packed: Tensor) -> Tensor:
        """Puts the padding in."""
        return _Move.apply(packed, self._padded, self._packed)

    def _packed(self, padded: Tensor) -> Tensor:
        packed = padded.index_select(0, self._places)
        packed[self._count :] = 0
        return packed

    def _padded(self, packed: Tensor) -> Tensor:
        padded = packed.index_select(0, self._sources)
        # NumPy fills whole rows, and torch each number in turn. It has no bf16, so it is given bytes.
        padded.view(torch.uint8).numpy()[self._padding] = 0
        return padded


class _Move(torch.autograd.Function):
    """Moves vectors to other places. Its gradient is the move back, where autograd would add them up."""

    @staticmethod
    def forward(
        context: FunctionCtx,
        vectors: Tensor,
        there: Callable[[Tensor], Tensor],
        back: Callable[[Tensor], Tensor],
    ) -> Tensor:
        """Moves the vectors."""
        context.back = back
        return there(vectors.detach())

    @staticmethod
    def backward(context: FunctionCtx, gradient: Tensor) -> tuple[Tensor, None, None]:
        """Moves their gradients back."""
        return context.back(gradient.contiguous()), None, None


def _attend(
    attention: T5Attention,
    states: Tensor,
    layout: _Layout,
    source: Tensor,
    source_layout: _Layout,
    bias: Tensor,
) -> Tensor:
    """Lets the packed `states` attend to the packed `source`."""
    queries = layout.split_heads(attention.q(states))
    keys = source_layout.split_heads(attention.k(source))
    values = source_layout.split_heads(attention.v(source))
    with torch.autocast("cpu", enabled=False):
        weights = (queries @ keys.mT + bias).softmax(-1).to(layout.dtype)
        mixed = _dropped(weights, attention.dropout) @ values
    return attention.o(layout.join_heads(mixed))


def _feed_forward(layers: torch.nn.Module, states: Tensor, rate: float) -> Tensor:
    if hasattr(layers, "wi"):  # the original T5 has no gate
        return layers.wo(_dropped(layers.act(layers.wi(states)), rate))
    return layers.wo(_dropped(layers.act(layers.wi_0(states)) * layers.wi_1(states), rate))


def _dropped(states: Tensor, rate: float) -> Tensor:
    """Dropout with numpy's random bits, which are many times faster than torch's on a CPU."""
    if not rate:
        return states
    # The seed is torch's, whose state a checkpoint keeps.
    generator = np.random.SFC64(int(torch.randint(1 << 62, ())))
    count = states.numel()
    numbers = generator.random_raw(count // 4 + 1).view(np.uint16)[:count]
    dropped_values = int(rate * _RANDOM_VALUES)
    is_kept = torch.from_numpy((numbers >= dropped_values).view(np.uint8)).view(states.shape)
    scale = _RANDOM_VALUES / (_RANDOM_VALUES - dropped_values)
    return _Dropout.apply(states, is_kept.to(states.dtype), scale)


class _Dropout(torch.autograd.Function):
    """Masks and scales in one pass. A scale inside the mask would be rounded in bf16."""

    @staticmethod
    def forward(context: FunctionCtx, states: Tensor, mask: Tensor, scale: float) -> Tensor:
        """Computes `states * mask * scale`."""
        context.save_for_backward(mask)
        context.scale = scale
        return torch.addcmul(states.new_zeros(()), states, mask, value=scale)

    @staticmethod
    def backward(context: FunctionCtx, gradient: Tensor) -> tuple[Tensor, None, None]:
        """Does the same to the gradient."""
        (mask,) = context.saved_tensors
        return torch.addcmul(gradient.new_zeros(()), gradient, mask, value=context.scale), None, None
