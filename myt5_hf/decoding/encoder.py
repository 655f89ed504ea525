"""T5's encoder for generation, in memory that grows with an input's length and not with its square.

T5 adds a bias to the score of each query and key, and transformers keeps all these biases in one square
tensor. But a bias depends only on the distance between the two. So for a long input we keep one bias per
distance, and compute attention for a block of queries at a time.

`encode` computes straight from the model's weights. `attention_in_blocks` makes the model's own layers
work in the same way.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from transformers import AttentionInterface, AttentionMaskInterface

from myt5_hf.decoding.layers import FeedForward, Norm, attend, padding_bias, position_bias
from myt5_hf.decoding.projections import Projection

if TYPE_CHECKING:
    from transformers import PreTrainedModel
    from transformers.models.t5.modeling_t5 import T5Stack

# One call of attention computes at most so many scores for an input. In fp32 they take 64 MiB.
_BLOCK_SCORES = 1 << 24
# Outside attention, so many tokens are computed at a time. On a CPU, larger tensors are slower: they
# leave the processor's cache, and the system has to map new memory for each.
_CPU_TOKENS = 1024
_GPU_TOKENS = 4096
# Our attention's name in transformers.
_IMPLEMENTATION = "myt5_hf_blocks"
# A model that one thread has changed must not be changed or run by another.
_changing_a_model = threading.RLock()


def encode(model: PreTrainedModel, rows: Sequence[Sequence[int]]) -> Tensor:
    """The encoder's states for all the rows' tokens, end to end and without padding."""
    stack = model.get_encoder()
    lengths = [len(row) for row in rows]
    kind = _LongAttention if _is_long(stack, max(lengths)) else _PaddedAttention
    attention = kind(stack, lengths)

    ids = torch.tensor([token for row in rows for token in row], device=model.device)
    states = stack.embed_tokens.weight[ids]
    most_tokens = _CPU_TOKENS if model.device.type == "cpu" else _GPU_TOKENS
    parts = states.tensor_split(math.ceil(len(states) / most_tokens))
    for block in stack.block:
        weights = block.layer[0].SelfAttention
        norm = Norm(block.layer[0].layer_norm)
        project_in = Projection(weights.q, weights.k, weights.v)
        attended = attention(torch.cat([project_in(norm(part)) for part in parts]))

        project_out = Projection(weights.o)
        feed_forward = FeedForward(block.layer[-1], repeated=False)
        for part, attended_part in zip(parts, attended.tensor_split(len(parts)), strict=True):
            part.add_(project_out(attended_part))  # the parts are views, so this changes `states`
            feed_forward.add_to(part)
    return Norm(stack.final_layer_norm)(states)


@contextmanager
def attention_in_blocks(model: PreTrainedModel, length: int) -> Iterator[None]:
    """Makes the encoder's own layers attend in blocks, if inputs of this length need it.

    Only the step from queries, keys and values to their result is replaced, so hooks, adapters and
    quantised weights work as before. The inputs must be padded on the right.
    """
    stack = model.get_encoder()
    if not _is_long(stack, length):
        with _changing_a_model:
            yield
        return

    AttentionInterface.register(_IMPLEMENTATION, _attend_for_transformers)
    AttentionMaskInterface.register(_IMPLEMENTATION, _mask_of_tokens)
    first_attention = stack.block[0].layer[0].SelfAttention
    with _changing_a_model:
        usual_implementation = stack.config._attn_implementation
        stack.config._attn_implementation = _IMPLEMENTATION
        first_attention.compute_bias = lambda width, *_, device, **__: _bias_by_distance(stack, width, device)
        try:
            yield
        finally:
            del first_attention.compute_bias  # the class's method shows again
            stack.config._attn_implementation = usual_implementation


class _PaddedAttention:
    """Attention for short inputs, all in one call. One tensor of biases serves every layer."""

    def __init__(self, stack: T5Stack, lengths: list[int]) -> None:
        width = max(lengths)
        self.shape = (len(lengths), width, 3, -1, stack.config.d_kv)
        # A window that slides over the biases by distance gives each query's bias for each key.
        bias = _bias_by_distance(stack, width, stack.device).unfold(1, width, 1).flip(1)[None]

        # The padding repeats a row's last token, and is masked.
        self.needs_padding = min(lengths) < width
        if self.needs_padding:
            ends = torch.tensor(lengths, device=bias.device)[:, None]
            positions = torch.arange(width, device=bias.device)
            is_token = positions < ends
            row_starts = ends.cumsum(0) - ends
            self.to_padded = row_starts + positions.minimum(ends - 1)
            self.from_padded = is_token.flatten().nonzero().flatten()
            bias = bias + padding_bias(is_token, bias.dtype)
        self.bias = bias.contiguous()

    def __call__(self, projected: Tensor) -> Tensor:
        """From each token's query, key and value to its result."""
        if self.needs_padding:
            projected = projected[self.to_padded]
        by_head = projected.view(self.shape).permute(2, 0, 3, 1, 4)
        attended = attend(by_head[0], by_head[1:], self.bias)
        if self.needs_padding:
            return attended[self.from_padded]
        return attended


class _LongAttention:
    """Attention for long inputs, one by one and in blocks."""

    def __init__(self, stack: T5Stack, lengths: list[int]) -> None:
        self.lengths = lengths
        self.head_width = stack.config.d_kv
        self.bias_by_distance = _bias_by_distance(stack, max(lengths), stack.device)

    def __call__(self, projected: Tensor) -> Tensor:
        """From each token's query, key and value to its result."""
        attended = []
        for row in projected.split(self.lengths):
            by_head = row.view(len(row), 3, -1, self.head_width).permute(1, 2, 0, 3)
            attended.append(_attend_in_blocks(by_head[0], by_head[1:].contiguous(), self.bias_by_distance))
        return torch.cat(attended)


def _is_long(stack: T5Stack, length: int) -> bool:
    return stack.config.num_heads * length**2 > _BLOCK_SCORES


def _bias_by_distance(stack: T5Stack, width: int, device: torch.device) -> Tensor:
    """Each head's bias for the distances from `1 - width` to `width - 1`."""
    return position_bias(stack, torch.arange(1 - width, width, device=device))


def _attend_in_blocks(queries: Tensor, keys_and_values: Tensor, bias_by_distance: Tensor) -> Tensor:
    """Attention within one input, over tensors by head, position and width. The result has a row per token."""
    heads, length, _ = queries.shape
    middle = bias_by_distance.shape[1] // 2
    in_reach = bias_by_distance[:, middle + 1 - length : middle + length]
    # The windows are views and take no memory. The first is the last query's, so the queries are reversed.
    windows = in_reach.unfold(1, length, 1)[None]
    last_first = queries.flip(1)[None]

    size = max(_BLOCK_SCORES // (heads * length), 1)
    blocks = zip(last_first.split(size, 2), windows.split(size, 2), strict=True)
    attended = [attend(block, keys_and_values[:, None], bias) for block, bias in blocks]
    return torch.cat(attended).flip(0)


def _attend_for_transformers(
    module: torch.nn.Module,
    queries: Tensor,
    keys: Tensor,
    values: Tensor,
    is_token: Tensor | None,
    position_bias: Tensor,
    **_: object,
) -> tuple[Tensor, None]:
    """`_attend_in_blocks` as one of transformers' attention functions. Padding gets zeros."""
    rows, heads, width, head_width = queries.shape
    lengths = [width] * rows if is_token is None else is_token.sum(1).tolist()
    bias_by_distance = position_bias.to(queries)
    attended = queries.new_zeros(rows, width, heads * head_width)
    for row, length in enumerate(lengths):
        keys_and_values = torch.stack([keys[row, :, :length], values[row, :, :length]])
        attended[row, :length] = _attend_in_blocks(queries[row, :, :length], keys_and_values, bias_by_distance)
    return attended.view(rows, width, heads, head_width), None


def _mask_of_tokens(attention_mask: Tensor | None = None, **_: object) -> Tensor | None:
    """Passes the mask by row and position on as it is. transformers would make it a square for each row."""
    return attention_mask
