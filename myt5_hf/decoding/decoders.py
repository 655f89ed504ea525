"""T5's forward pass for generation, in two forms with the same methods.

`DirectDecoder` computes straight from the model's weights. Unlike transformers' layers, it has no
padding in its matrix products, makes masks and position biases once per pass, and writes its cache in
place. Each row of a batch can be at a position of its own, as drafts need. Where it can, it hands
a pass to the C code of `compiled.py`. With fixed shapes, it pads each pass to one of a few shapes
instead, which `replay.py` runs as CUDA graphs.

`LayeredDecoder` calls the model's own layers. It serves where `can_run_directly` says no.
"""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING
from weakref import WeakSet

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from transformers import DynamicCache, EncoderDecoderCache

from myt5_hf.decoding.compiled import MOST_TOKENS, compiled_pass_for
from myt5_hf.decoding.encoder import attention_in_blocks, encode
from myt5_hf.decoding.layers import FeedForward, Norm, attend, padding_bias, position_bias
from myt5_hf.decoding.projections import Projection
from myt5_hf.decoding.replay import Workspace, workspace_of
from myt5_hf.diagnostics import logger
from myt5_hf.model.batching import length_batches, pad_rows, power_of_two_from

if TYPE_CHECKING:
    from transformers import PreTrainedModel
    from transformers.models.t5.modeling_t5 import T5Block

# The encoder runs on slices of a batch, with at most so many tokens and this share of padding.
_ENCODER_TOKENS = 2048
_ENCODER_PADDING = 0.5
# In transformers' layers padding costs as much as text, so less is allowed.
_LAYERED_ENCODER_TOKENS = 4096
_LAYERED_ENCODER_PADDING = 0.1
# The cache starts with room for so many positions.
_FIRST_CAPACITY = 32
# With fixed shapes, each size is a power of two, and the inputs and the cache have at least so many positions.
_FEWEST_FIXED_POSITIONS = 64
# Nor are there shapes for the shortest drafts.
_FEWEST_FIXED_DRAFT_TOKENS = 8
# A layer from any other module may compute something that `DirectDecoder` does not.
_KNOWN_MODULES = (
    "torch.nn.modules.activation",
    "torch.nn.modules.container",
    "torch.nn.modules.dropout",
    "torch.nn.modules.linear",
    "torch.nn.modules.sparse",
    "transformers.activations",
    "transformers.models.mt5.modeling_mt5",
    "transformers.models.t5.modeling_t5",
    "myt5_hf.model.untied_t5",
)
# The user is told once for each model.
_known_to_be_slow: WeakSet[PreTrainedModel] = WeakSet()


def can_run_directly(model: PreTrainedModel) -> bool:
    """Whether the weights alone decide the model's result, so that `DirectDecoder` gives the same.

    They do not with adapters, hooks, sharding, quantisation or autocast.
    """
    kinds = {(type(weight), weight.dtype, weight.device) for weight in model.parameters()}
    if kinds != {(torch.nn.Parameter, model.dtype, model.device)}:
        return False
    if model.dtype not in (torch.float32, torch.bfloat16):
        return False
    if torch.is_autocast_enabled(model.device.type):
        return False
    return all(map(_is_unmodified, model.modules()))


def decoder_for(model: PreTrainedModel, direct: bool = True) -> DirectDecoder | LayeredDecoder:
    """The faster decoder if the model allows it, unless `direct` is false."""
    if not direct:
        return LayeredDecoder(model)
    if can_run_directly(model):
        is_compiled = any(module._compiled_call_impl is not None for module in model.modules())
        return DirectDecoder(model, fixed_shapes=is_compiled or model.device.type == "mps")
    if model not in _known_to_be_slow:
        expect_slow_path(model)
        logger.info(
            "generating through transformers' layers, which is slower, because this model has kernels, hooks, "
            "unmerged adapters, or weights that are not all fp32 or all bf16"
        )
    return LayeredDecoder(model)


def expect_slow_path(model: PreTrainedModel) -> None:
    """Leaves out the message that this model generates slowly."""
    _known_to_be_slow.add(model)


def order_with_fewest_moves(kept: list[int]) -> list[int]:
    """Orders a batch's places for a decoder's `keep`: the last ones fill the gaps, and the rest stay."""
    staying = set(kept)
    moving = [place for place in kept if place >= len(kept)]
    return [place if place in staying else moving.pop() for place in range(len(kept))]


def _is_unmodified(module: torch.nn.Module) -> bool:
    if type(module).__module__ not in _KNOWN_MODULES or getattr(module, "bias", None) is not None:
        return False
    if "forward" in vars(module):
        return False
    # transformers leaves hooks of its own, which only record outputs when asked to.
    hooks = (*module._forward_hooks.values(), *module._forward_pre_hooks.values())
    return all(getattr(hook, "__module__", "").startswith("transformers.") for hook in hooks)


class DirectDecoder:
    """Computes logits from the weights, for one batch after another.

    `source` holds the keys and values for cross-attention, and `cache` those for self-attention.
    Their axes are: layer, keys or values, row, head, position, and the width of a head. In beam
    search, `source` has a row for each input, and `cache` one for each of its beams.

    With `fixed_shapes`, both lie in the model's `workspace`, and have spare rows and positions that
    are computed and never read.
    """

    takes_drafts = True

    def __init__(self, model: PreTrainedModel, fixed_shapes: bool = False) -> None:
        self.model = model
        self.config = model.config
        self.stack = model.get_decoder()
        self.workspace = workspace_of(model) if fixed_shapes else None
        self.compiled_pass = None if fixed_shapes else compiled_pass_for(model)
        # Beside a compiled pass, torch gets only the few large passes, which are not worth a packed copy.
        repeated = self.compiled_pass is None
        self.layers = [_DecoderLayer(block, repeated, self.workspace) for block in self.stack.block]
        self.final_norm = Norm(self.stack.final_layer_norm)
        self.head = Projection(model.lm_head, repeated=repeated, workspace=self.workspace)

    def start(self, rows: Sequence[Sequence[int]], beams: int = 1) -> None:
        """Encodes a new batch of inputs, and empties the cache. Each input gets so many rows of it."""
        lengths = [len(row) for row in rows]
        heads = self.config.num_heads
        head_width = self.config.d_kv
        device = self.model.device
        inputs = len(rows)
        width = max(lengths)
        if self.workspace:
            inputs = power_of_two_from(inputs)
            width = power_of_two_from(width, _FEWEST_FIXED_POSITIONS)
        self.source = self._zeros("source", (len(self.layers), 2, inputs, heads, width, head_width))

        for part in length_batches(lengths, len(rows), _ENCODER_TOKENS, _ENCODER_PADDING):
            states = encode(self.model, [rows[index] for index in part])
            # The states have no padding, so each needs its row and its position.
            row_of = torch.tensor([index for index in part for _ in rows[index]], device=device)
            positions = [position for index in part for position in range(lengths[index])]
            position_of = torch.tensor(positions, device=device)
            for layer, source in zip(self.layers, self.source, strict=True):
                keys_and_values = layer.from_encoder(states).view(-1, 2, heads, head_width)
                source[:, row_of, :, position_of] = keys_and_values

        self.source_lengths = lengths
        self._mask_source()
        self.beams = beams
        self.cache = self.source.new_empty(len(self.layers), 2, inputs * beams, heads, 0, head_width)
        self.used_length = 0

    def keep(self, rows: list[int]) -> None:
        """Drops all inputs of the batch but these. Only those that change their place are copied."""
        self.source_lengths = [self.source_lengths[row] for row in rows]
        width = max(self.source_lengths)
        source = _keep_rows(self.source[..., :width, :], rows, width)
        cache = _keep_rows(self.cache, _rows_of_beams(rows, self.beams), self.used_length)
        if not self.workspace:
            self.source = source
            self.cache = cache
        self._mask_source()

    def branch(self, parents: list[int], common_lengths: list[int]) -> None:
        """Gives each row the cache of its parent, which is a beam of the same input.

        `common_lengths` says for how many positions the two are equal already. Only the rest is copied.
        """
        copies = []
        for row, (parent, common) in enumerate(zip(parents, common_lengths, strict=True)):
            copies += [(row, parent, position) for position in range(common, self.used_length)]
        if copies:
            targets, sources, positions = torch.tensor(copies, device=self.cache.device).unbind(1)
            self.cache[:, :, targets, :, positions] = self.cache[:, :, sources, :, positions]

    def end(self) -> None:
        """Frees the batch's memory, which `keep` does not."""
        del self.source, self.cache

    def logits(self, tokens: list[list[int]], starts: list[int]) -> Tensor:
        """The logits after each token, by row and token. `starts` has each row's first position.

        What the cache held from a row's start on is overwritten or masked. That is how the rejected
        part of a draft is forgotten.
        """
        count = len(tokens[0])
        self.used_length = max(self.used_length, max(starts) + count)
        if self.workspace:
            return self._logits_in_fixed_shape(self.workspace, tokens, starts)

        self._make_room(max(starts) + count)
        embeddings = self.stack.embed_tokens.weight[torch.tensor(tokens, device=self.cache.device)]
        if self.compiled_pass and len(tokens) * count <= MOST_TOKENS:
            return self.compiled_pass(
                embeddings, starts, self.cache, self.source, self.source_lengths, self.bias_by_distance
            )
        # Without drafts all rows are at one position. Slices then do, which are faster than indices.
        if count == 1 and min(starts) == max(starts):
            return self._pass_in_torch(embeddings, None, starts[0] + 1)
        return self._pass_in_torch(embeddings, torch.tensor(starts, device=self.cache.device), max(starts) + count)

    def _logits_in_fixed_shape(self, workspace: Workspace, tokens: list[list[int]], starts: list[int]) -> Tensor:
        """Pads the pass. What the padding writes to the cache comes later, or lies in spare rows."""
        rows = len(tokens)
        count = len(tokens[0])
        padded_count = 1 if count == 1 else power_of_two_from(count, _FEWEST_FIXED_DRAFT_TOKENS)
        self._make_room(max(starts) + padded_count)
        # One matrix, so that one copy takes it to the device: each row's start, and then its tokens.
        inputs = np.zeros((self.cache.shape[2], 1 + padded_count), np.int64)
        inputs[:rows, 0] = starts
        inputs[:rows, 1 : 1 + count] = tokens
        logits = workspace.run(self._fixed_step, torch.from_numpy(inputs), (self.source.shape, self.cache.shape))
        return logits[:rows, :count]

    def _fixed_step(self, inputs: Tensor) -> Tensor:
        """The step that is recorded. All that changes between two of its runs is in tensors."""
        embeddings = self.stack.embed_tokens.weight[inputs[:, 1:]]
        return self._pass_in_torch(embeddings, inputs[:, 0], self.cache.shape[-2])

    def _pass_in_torch(self, embeddings: Tensor, starts: Tensor | None, length: int) -> Tensor:
        """The logits for embeddings by row and token, which attend to the cache's first `length` positions.

        Without `starts`, each row has one token, at the last of those positions.
        """
        batch, count, _ = embeddings.shape
        head_width = self.config.d_kv
        device = self.cache.device
        if starts is None:
            bias = self.bias_by_distance[None, :, None, :length].flip(-1)
        else:
            rows = torch.arange(batch, device=device)[:, None]
            positions = starts[:, None] + torch.arange(count, device=device)
            distances = (positions[:, :, None] - torch.arange(length, device=device)).clamp_(min=-1)
            bias = self.bias_by_distance[:, distances].transpose(0, 1).contiguous()

        states = embeddings.flatten(0, 1)
        for layer, cache, source in zip(self.layers, self.cache, self.source, strict=True):
            # Self-attention. The third axis holds the queries, the keys and the values.
            projected = layer.self_in(layer.self_norm(states)).view(batch, count, 3, -1, head_width)
            if starts is None:
                cache[:, :, :, length - 1] = projected[:, 0, 1:].transpose(0, 1)
            else:
                cache[:, rows, :, positions] = projected[:, :, 1:]
            queries = projected[:, :, 0].transpose(1, 2)
            states += layer.self_out(attend(queries, cache[..., :length, :], bias))

            # Cross-attention. An input's beams are just more queries for the same keys and values.
            projected = layer.cross_in(layer.cross_norm(states))
            projected = projected.view(batch // self.beams, self.beams * count, -1, head_width)
            states += layer.cross_out(attend(projected.transpose(1, 2), source, self.source_bias))

            layer.feed_forward.add_to(states)

        states = self.final_norm(states)
        if getattr(self.config, "scale_decoder_outputs", False):
            states *= self.config.d_model**-0.5
        return self.head(states).view(batch, count, -1)

    def _mask_source(self) -> None:
        """Hides the inputs' padding from cross-attention, if there is any."""
        self.source_bias = None
        if not self.workspace and len(set(self.source_lengths)) == 1:
            return
        device = self.source.device
        spare_rows = [1] * (self.source.shape[2] - len(self.source_lengths))
        lengths = torch.tensor(self.source_lengths + spare_rows, device=device)
        is_token = torch.arange(self.source.shape[-2], device=device) < lengths[:, None]
        self.source_bias = self._kept("source_bias", padding_bias(is_token, self.source.dtype))

    def _make_room(self, length: int) -> None:
        """Enlarges the cache and the table of position biases, if they are shorter than `length`."""
        *outer_axes, capacity, head_width = self.cache.shape
        if length <= capacity:
            return
        if self.workspace:
            new_capacity = power_of_two_from(length, _FEWEST_FIXED_POSITIONS)
            earlier = self.cache.clone()  # the larger cache lies in the same memory
            del self.cache
            self.cache = self._zeros("cache", (*outer_axes, new_capacity, head_width))
            self.cache[..., :capacity, :] = earlier
        else:
            new_capacity = max(2 * length, _FIRST_CAPACITY)
            self.cache = pad(self.cache, (0, 0, 0, new_capacity - capacity))
        bias = position_bias(self.stack, -torch.arange(new_capacity, device=self.cache.device))
        # Later positions get the distance -1, which is this added column, and so are hidden.
        self.bias_by_distance = self._kept("bias_by_distance", pad(bias, (0, 1), value=-torch.inf))

    def _zeros(self, name: str, shape: Sequence[int]) -> Tensor:
        if self.workspace:
            return self.workspace.tensor(name, shape).zero_()
        return torch.zeros(shape, dtype=self.model.dtype, device=self.model.device)

    def _kept(self, name: str, tensor: Tensor) -> Tensor:
        """The tensor at the address where a recorded step reads it, if there is a workspace."""
        if self.workspace:
            return self.workspace.tensor(name, tensor.shape).copy_(tensor)
        return tensor


class LayeredDecoder:
    """Computes logits through the model's own layers, with all rows at the same position."""

    takes_drafts = False

    def __init__(self, model: PreTrainedModel) -> None:
        self.model = model
        # transformers renamed this argument in the course of version 5.
        arguments = inspect.signature(model.get_decoder().forward).parameters
        self.cache_name = "cache" if "cache" in arguments else "past_key_values"

    def start(self, rows: Sequence[Sequence[int]], beams: int = 1) -> None:
        """Encodes a new batch of inputs, and empties the cache. Each input gets so many rows of it."""
        model = self.model
        ids, self.mask = pad_rows(rows, model.config.pad_token_id, model.device)
        shape = (*ids.shape, model.config.d_model)
        self.states = torch.zeros(shape, dtype=model.dtype, device=model.device)

        encoder = model.get_encoder()
        lengths = [len(row) for row in rows]
        parts = length_batches(lengths, len(rows), _LAYERED_ENCODER_TOKENS, _LAYERED_ENCODER_PADDING)
        for part in parts:
            width = lengths[part[0]]  # the longest comes first
            with attention_in_blocks(model, width):
                encoded = encoder(input_ids=ids[part, :width], attention_mask=self.mask[part, :width])[0]
            self.states[part, :width] = encoded.to(self.states)
        self.beams = beams
        if beams > 1:  # these layers cannot share an input's states
            self.states = self.states.repeat_interleave(beams, 0)
            self.mask = self.mask.repeat_interleave(beams, 0)
        self.cache = EncoderDecoderCache(DynamicCache(), DynamicCache())

    def keep(self, rows: list[int]) -> None:
        """Drops all inputs of the batch but these."""
        index = torch.tensor(_rows_of_beams(rows, self.beams), device=self.model.device)
        self.states = self.states[index]
        self.mask = self.mask[index]
        self.cache.reorder_cache(index)  # unlike `batch_select_indices`, it allows layers on other devices

    def branch(self, parents: list[int], common_lengths: list[int]) -> None:
        """Gives each row the cache of its parent, which is a beam of the same input."""
        self.cache.self_attention_cache.reorder_cache(torch.tensor(parents, device=self.model.device))

    def end(self) -> None:
        """Frees the batch's memory."""
        del self.states, self.cache

    def logits(self, tokens: list[list[int]], starts: list[int]) -> Tensor:
        """The logits after each token. `starts` is not needed, as the cache knows its length."""
        output = self.model(
            decoder_input_ids=torch.tensor(tokens, device=self.model.device),
            encoder_outputs=(self.states,),
            attention_mask=self.mask,
            use_cache=True,
            **{self.cache_name: self.cache},
        )
        return output.logits


class _DecoderLayer:
    """The weights of one decoder block, ready for use at every step."""

    def __init__(self, block: T5Block, repeated: bool, workspace: Workspace | None) -> None:
        projection = partial(Projection, repeated=repeated, workspace=workspace)
        attention = block.layer[0].SelfAttention
        self.self_norm = Norm(block.layer[0].layer_norm)
        self.self_in = projection(attention.q, attention.k, attention.v)
        self.self_out = projection(attention.o)

        cross_attention = block.layer[1].EncDecAttention
        self.cross_norm = Norm(block.layer[1].layer_norm)
        self.cross_in = projection(cross_attention.q)
        self.cross_out = projection(cross_attention.o)
        self.from_encoder = Projection(cross_attention.k, cross_attention.v)

        self.feed_forward = FeedForward(block.layer[-1], repeated, workspace)


def _rows_of_beams(places: list[int], beams: int) -> list[int]:
    """The rows that belong to the inputs at these places."""
    return [place * beams + beam for place in places for beam in range(beams)]


def _keep_rows(keys_and_values: Tensor, rows: list[int], length: int) -> Tensor:
    """Moves so many positions of these rows to the front, in place, and returns a view of the front."""
    moves = [(place, row) for place, row in enumerate(rows) if place != row]
    if moves:
        targets, sources = torch.tensor(moves, device=keys_and_values.device).unbind(1)
        used = keys_and_values[..., :length, :]
        used[:, :, targets] = used[:, :, sources]
    return keys_and_values[:, :, : len(rows)]
