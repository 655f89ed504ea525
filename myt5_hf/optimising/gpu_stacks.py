"""T5's encoder and decoder for training on a GPU: few kernels, few shapes, and one graph for all blocks.

transformers joins the position bias and the mask again in every layer, at widths that the attention
kernel must pad, and its GELU and norm take many small kernels. Here a stack pads its tokens once, to
one of a few aligned widths, and builds one bias that all its blocks share. The model's own linear
layers do the products and its blocks are still called, so adapters, FSDP and gradient checkpointing apply.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import Module, ModuleList
from torch.nn.functional import dropout, gelu, pad, rms_norm
from transformers import PreTrainedModel
from transformers.activations import NewGELUActivation
from transformers.modeling_outputs import BaseModelOutputWithPastAndCrossAttentions

from myt5_hf.decoding.layers import attention_bias, padding_bias, scaled_attention
from myt5_hf.model.batching import aligned_width
from myt5_hf.model.devices import in_product_precision, product_dtype

# All models of a process share the graphs of `_run_block`, so torch's usual limit of 8 is too low.
_MOST_GRAPHS = 64


class _Mode(NamedTuple):
    is_compiled: bool
    has_one_shape: bool


def use_gpu_stacks(model: PreTrainedModel, compile: bool = False, has_one_shape: bool = False) -> None:
    """Makes a T5 or mT5 train with these stacks, in place. Padding must be on the right.

    Results differ by rounding, and the weights, their names and the config stay as they are. With
    `compile`, the encoder's blocks share one graph and the decoder's another. Those take any width,
    unless `has_one_shape` says that they can be made for one. Any other model, and one that asks for
    eager attention, keeps transformers' layers.
    """
    config = model.config
    if config.model_type not in ("t5", "mt5") or config._attn_implementation != "sdpa":
        if compile:
            model.compile()
        return
    for stack in (model.get_encoder(), model.get_decoder()):
        stack.__class__ = _mixed(_Stack, stack.__class__)
        stack.mode = _Mode(compile, has_one_shape)
        for block in stack.block:
            block.__class__ = _mixed(_Block, block.__class__)
            block.mode = stack.mode


@cache
def _mixed(ours: type, theirs: type) -> type:
    """It keeps transformers' name, by which Accelerate finds the blocks to shard."""
    return type(theirs.__name__, (ours, theirs), {})


class _Stack(Module):
    mode: _Mode

    def forward(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        encoder_hidden_states: Tensor | None = None,
        encoder_attention_mask: Tensor | None = None,
        **others: object,
    ) -> BaseModelOutputWithPastAndCrossAttentions:
        """Computes the last hidden states."""
        if not self.training or input_ids is None:
            return super().forward(input_ids, attention_mask, encoder_hidden_states, encoder_attention_mask, **others)

        rows, length = input_ids.shape
        rate = self.config.dropout_rate
        states = self._padded(dropout(self.embed_tokens(input_ids), rate))
        source = None
        if encoder_hidden_states is None:
            hides_padding = self._padding_bias(input_ids, attention_mask)
        else:  # the decoder's own padding comes last, so hiding the future hides it too
            source = self._padded(in_product_precision(encoder_hidden_states))
            hides_padding = self._padding_bias(encoder_hidden_states, encoder_attention_mask)

        bias = None
        for block in self.block:
            states, bias = block(states, bias, source, hides_padding)
        states = dropout(_normed(self.final_layer_norm, states[:rows, :length]), rate)
        return BaseModelOutputWithPastAndCrossAttentions(last_hidden_state=states)

    def _padded(self, tokens: Tensor) -> Tensor:
        """Pads a tensor by row, position and feature to one of the few shapes."""
        rows, length, _ = tokens.shape
        if rows == 1 and self.mode == _Mode(is_compiled=True, has_one_shape=False):
            tokens = tokens.repeat(2, 1, 1)  # torch would compile a size of 1 separately
        return pad(tokens, (0, 0, 0, aligned_width(length, tokens.device.type) - length))

    def _padding_bias(self, tokens: Tensor, mask: Tensor | None) -> Tensor | None:
        """Hides the padding that came with these tokens, and what `_padded` adds. None if there is neither."""
        rows, length = tokens.shape[:2]
        if mask is None:
            if length == aligned_width(length, tokens.device.type):
                return None
            mask = torch.ones(rows, length, dtype=torch.bool, device=tokens.device)
        is_token = self._padded(mask.reshape(rows, length, 1).bool())[..., 0]
        return padding_bias(is_token, product_dtype(tokens.device, self.dtype))


class _Block(Module):
    mode: _Mode

    def forward(self, *args: Tensor | None, **kwargs: object) -> tuple[Tensor | None, ...]:
        """In training it takes what `_Stack` gives it, and returns the states and the bias of self-attention."""
        if not self.training:
            return super().forward(*args, **kwargs)
        states, bias, source, hides_padding = args
        assert states is not None
        if bias is None:  # under FSDP, the first block has its weights only now
            bias = self._self_attention_bias(states, hides_padding)
        source_bias = None if source is None else hides_padding
        if not self.mode.is_compiled:
            return _run_block(self.layer, states, bias, source, source_bias), bias

        if not self.mode.has_one_shape:
            _mark_sizes_as_varying(states, bias, source, source_bias)
        # DDP would cut each graph where its buckets end. A block is small enough as it is.
        with torch._dynamo.config.patch(cache_size_limit=_MOST_GRAPHS, optimize_ddp=False):
            return _compiled_block(self.mode.has_one_shape)(self.layer, states, bias, source, source_bias), bias

    def _self_attention_bias(self, states: Tensor, hides_padding: Tensor | None) -> Tensor:
        """The position bias and the mask in one tensor.

        One bias for each distance is looked up, and not one for each pair of tokens, whose gradients
        would all be added to the same 32 buckets.
        """
        width = states.shape[1]
        distances = torch.arange(1 - width, width, device=states.device)
        by_distance = attention_bias(self.layer[0].SelfAttention, distances)
        if self.is_decoder:
            by_distance = by_distance.masked_fill(distances > 0, -torch.inf)
        bias = in_product_precision(by_distance.unfold(1, width, 1).flip(1)[None])
        if not self.is_decoder and hides_padding is not None:
            bias = bias + hides_padding
        return bias.contiguous()


def _mark_sizes_as_varying(states: Tensor, bias: Tensor, source: Tensor | None, source_bias: Tensor | None) -> None:
    """Otherwise torch compiles for the first sizes, and again when they change."""
    for tensor, axes in ((states, (0, 1)), (bias, (0, 2, 3)), (source, (0, 1)), (source_bias, (0, 3))):
        if tensor is not None:
            torch._dynamo.maybe_mark_dynamic(tensor, [axis for axis in axes if tensor.shape[axis] > 1])


@cache
def _compiled_block(has_one_shape: bool) -> Callable[..., Tensor]:
    return torch.compile(_run_block, dynamic=False if has_one_shape else None)


def _run_block(
    layers: ModuleList, states: Tensor, bias: Tensor, source: Tensor | None, source_bias: Tensor | None
) -> Tensor:
    """One block. The layers are arguments, so that a graph serves every block of the same kind."""
    layer = layers[0]
    normed = in_product_precision(_normed(layer.layer_norm, states))
    states = states + layer.dropout(_attend(layer.SelfAttention, normed, normed, bias))
    if source is not None:
        layer = layers[1]
        normed = _normed(layer.layer_norm, states)
        states = states + layer.dropout(_attend(layer.EncDecAttention, normed, source, source_bias))
    layer = layers[-1]
    normed = in_product_precision(_normed(layer.layer_norm, states))
    return states + layer.dropout(_feed_forward(layer.DenseReluDense, normed))


def _normed(norm: Module, states: Tensor) -> Tensor:
    return rms_norm(states, norm.weight.shape, norm.weight.to(states.dtype), norm.variance_epsilon)


def _attend(attention: Module, states: Tensor, source: Tensor, bias: Tensor | None) -> Tensor:
    def by_head(projected: Tensor) -> Tensor:
        return projected.unflatten(2, (attention.n_heads, -1)).transpose(1, 2)

    queries = by_head(attention.q(states))
    keys = by_head(attention.k(source))
    values = by_head(attention.v(source))
    attended = scaled_attention(queries, keys, values, bias, attention.dropout)
    return attention.o(attended.transpose(1, 2).flatten(2))


def _feed_forward(layers: Module, states: Tensor) -> Tensor:
    is_gated = hasattr(layers, "wi_1")
    hidden = layers.wi_0(states) if is_gated else layers.wi(states)
    if isinstance(layers.act, NewGELUActivation):  # noqa: SIM108
        hidden = gelu(hidden, approximate="tanh")  # the same formula, in one kernel
    else:
        hidden = layers.act(hidden)
    if is_gated:
        hidden = hidden * layers.wi_1(states)
    return layers.wo(layers.dropout(hidden))
