"""T5's encoder for generation, computed straight from the model's weights."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from myt5_hf.decoding.layers import FeedForward, Norm, attend, padding_bias, position_bias
from myt5_hf.decoding.projections import Projection

if TYPE_CHECKING:
    from transformers import PreTrainedModel


def encode(model: PreTrainedModel, rows: Sequence[Sequence[int]]) -> Tensor:
    """The encoder's states for all the rows' tokens, end to end and without padding."""
    stack = model.get_encoder()
    config = model.config
    device = model.device
    width = max(map(len, rows))
    lengths = torch.tensor([len(row) for row in rows], device=device)
    positions = torch.arange(width, device=device)
    is_token = positions < lengths[:, None]

    # A window that slides over the biases by distance gives each query's bias for each key.
    bias_by_distance = position_bias(stack, torch.arange(1 - width, width, device=device))
    bias = bias_by_distance.unfold(1, width, 1).flip(1)[None]

    # Only attention needs a rectangle. Its padding repeats a row's last token, and is masked.
    needs_padding = not is_token.all()
    if needs_padding:
        row_starts = lengths.cumsum(0) - lengths
        to_padded = row_starts[:, None] + positions.minimum(lengths[:, None] - 1)
        from_padded = is_token.flatten().nonzero().flatten()
        bias = bias + padding_bias(is_token, model.dtype)
    bias = bias.contiguous()

    ids = torch.tensor([token for row in rows for token in row], device=device)
    states = stack.embed_tokens.weight[ids]
    for block in stack.block:
        attention = block.layer[0].SelfAttention
        normed = Norm(block.layer[0].layer_norm)(states)
        projected = Projection(attention.q, attention.k, attention.v)(normed)
        if needs_padding:
            projected = projected[to_padded]
        by_head = projected.view(len(rows), width, 3, -1, config.d_kv).permute(2, 0, 3, 1, 4)
        attended = attend(by_head[0], by_head[1:], bias)
        if needs_padding:
            attended = attended[from_padded]
        states += Projection(attention.o)(attended)
        FeedForward(block.layer[-1], config.dense_act_fn, repeated=False).add_to(states)
    return Norm(stack.final_layer_norm)(states)
