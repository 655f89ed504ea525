"""T5's forward pass for generation, straight from a model's weights.

Beside transformers' layers it has no padding in its matrix products, makes masks and position biases once a pass,
writes its cache in place, and lets each row of a batch be at a position of its own, as drafts need."""

import inspect
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch.linalg import vector_norm
from torch.nn.functional import gelu, scaled_dot_product_attention
from transformers import DynamicCache, EncoderDecoderCache

from myt5_hf.decoding.projections import Projection
from myt5_hf.model.batching import length_batches, pad_rows

_ENCODER_TOKENS, _ENCODER_PADDING = 2048, 0.5
_FIRST_CAPACITY = 256
_KNOWN_MODULES = (
    *("torch.nn.modules.linear", "torch.nn.modules.sparse", "torch.nn.modules.dropout", "torch.nn.modules.container"),
    *("torch.nn.modules.activation", "transformers.activations", "myt5_hf.model.untied_t5"),
    *("transformers.models.t5.modeling_t5", "transformers.models.mt5.modeling_mt5"),
)


def can_run_directly(model: Any) -> bool:
    """Not if anything stands between weights and result: adapters, hooks, sharding, quantising, compiling."""
    parameters = list(model.parameters())
    uniform = {(type(p), p.dtype, p.device) for p in parameters} == {(torch.nn.Parameter, model.dtype, model.device)}
    plain_type = model.dtype in (torch.float32, torch.bfloat16) and not torch.is_autocast_enabled(model.device.type)
    return uniform and plain_type and all(map(_is_untouched, model.modules()))


def _is_untouched(module: Any) -> bool:
    # transformers leaves hooks of its own, which only record outputs when asked to.
    hooks = (*module._forward_hooks.values(), *module._forward_pre_hooks.values())
    hooked = any(not getattr(hook, "__module__", "").startswith("transformers.") for hook in hooks)
    replaced = "forward" in vars(module) or module._compiled_call_impl is not None
    return (
        type(module).__module__ in _KNOWN_MODULES and not (hooked or replaced) and getattr(module, "bias", None) is None
    )


class _Norm:
    def __init__(self, layer: Any) -> None:
        self.weight, self.epsilon = layer.weight, layer.variance_epsilon
        # On a CPU `rms_norm` is ten operations, each of which finds the caches emptied by the last product.
        self.by_hand = self.weight.device.type == "cpu" and self.weight.dtype == torch.float32
        if self.by_hand:
            self.scale = self.weight * len(self.weight) ** 0.5
            self.floor = self.weight.new_tensor((len(self.weight) * self.epsilon) ** 0.5)

    def __call__(self, states: torch.Tensor) -> torch.Tensor:
        if self.by_hand:
            return (states * self.scale).div_(vector_norm(states, 2, -1, True).hypot_(self.floor))
        return torch.nn.functional.rms_norm(states, self.weight.shape, self.weight, self.epsilon)


class _FeedForward:
    def __init__(self, layer: Any, activation_name: str, repeated: bool) -> None:
        dense = layer.DenseReluDense
        self.norm, self.out = _Norm(layer.layer_norm), Projection(dense.wo, repeated=repeated)
        inputs = (dense.wi_0, dense.wi_1) if hasattr(dense, "wi_1") else (dense.wi,)
        self.inputs = [Projection(*inputs, repeated=True)] if repeated else list(map(Projection, inputs))
        self.width = dense.wo.in_features
        # transformers spells this one out in eight operations.
        self.activation = partial(gelu, approximate="tanh") if activation_name == "gelu_new" else dense.act

    def add_to(self, states: torch.Tensor) -> None:
        normed = self.norm(states)
        gate, *linear = (part for project in self.inputs for part in project(normed).split(self.width, -1))
        hidden = self.activation(gate)
        states += self.out(hidden.mul_(linear[0]) if linear else hidden)


def _position_bias(stack: Any, relative_positions: torch.Tensor) -> torch.Tensor:
    """For each head, by a key's position less its query's."""
    first = stack.block[0].layer[0].SelfAttention
    buckets = first._relative_position_bucket(
        relative_positions,
        not first.is_decoder,
        first.relative_attention_num_buckets,
        first.relative_attention_max_distance,
    )
    return first.relative_attention_bias.weight[buckets].t().contiguous()


def _attend(queries: torch.Tensor, keys_and_values: torch.Tensor, bias: torch.Tensor | None) -> torch.Tensor:
    """From batch, heads, length and width to a row for each token."""
    keys, values = keys_and_values
    mixed = scaled_dot_product_attention(queries, keys, values, bias, scale=1.0).transpose(1, 2)
    return mixed.reshape(mixed.shape[0] * mixed.shape[1], -1)


def _padding_bias(is_token: torch.Tensor, dtype: torch.dtype) -> torch.Tensor:
    bias = torch.zeros(is_token.shape, dtype=dtype, device=is_token.device)
    return bias.masked_fill_(~is_token, -torch.inf)[:, None, None]


def encode(model: Any, rows: Sequence[Sequence[int]]) -> torch.Tensor:
    """The encoder's states for the rows' tokens, end to end."""
    stack, config, device = model.get_encoder(), model.config, model.device
    lengths = torch.tensor([len(row) for row in rows], device=device)
    width = max(map(len, rows))
    positions = torch.arange(width, device=device)
    is_token = positions < lengths[:, None]
    # Only attention needs a rectangle. Its padding repeats a row's last token, and is masked.
    places = (
        None if is_token.all() else (lengths.cumsum(0) - lengths)[:, None] + positions.minimum(lengths[:, None] - 1)
    )
    tokens = is_token.flatten().nonzero().flatten()
    by_distance = _position_bias(stack, torch.arange(1 - width, width, device=device))
    bias = by_distance.unfold(1, width, 1).flip(1)[None]
    bias = (bias if places is None else bias + _padding_bias(is_token, model.dtype)).contiguous()
    states = stack.embed_tokens.weight[torch.tensor([token for row in rows for token in row], device=device)]
    for block in stack.block:
        attention = block.layer[0].SelfAttention
        projected = Projection(attention.q, attention.k, attention.v)(_Norm(block.layer[0].layer_norm)(states))
        projected = projected if places is None else projected[places]
        by_head = projected.view(len(rows), width, 3, -1, config.d_kv).permute(2, 0, 3, 1, 4)
        mixed = _attend(by_head[0], by_head[1:], bias)
        states += Projection(attention.o)(mixed if places is None else mixed[tokens])
        _FeedForward(block.layer[-1], config.dense_act_fn, repeated=False).add_to(states)
    return _Norm(stack.final_layer_norm)(states)


class _DecoderLayer:
    def __init__(self, block: Any, activation_name: str) -> None:
        own, cross = block.layer[0].SelfAttention, block.layer[1].EncDecAttention
        self.own_norm, self.cross_norm = _Norm(block.layer[0].layer_norm), _Norm(block.layer[1].layer_norm)
        self.own_in, self.own_out = Projection(own.q, own.k, own.v, repeated=True), Projection(own.o, repeated=True)
        self.cross_in, self.cross_out = Projection(cross.q, repeated=True), Projection(cross.o, repeated=True)
        self.from_encoder = Projection(cross.k, cross.v)
        self.feed_forward = _FeedForward(block.layer[-1], activation_name, repeated=True)


class DirectDecoder:
    """Takes one batch after another."""

    takes_drafts = True

    def __init__(self, model: Any) -> None:
        self.model, self.stack, self.config = model, model.get_decoder(), model.config
        self.layers = [_DecoderLayer(block, self.config.dense_act_fn) for block in self.stack.block]
        self.final_norm, self.head = _Norm(self.stack.final_layer_norm), Projection(model.lm_head, repeated=True)

    def start(self, rows: Sequence[Sequence[int]]) -> None:
        lengths, heads = [len(row) for row in rows], (self.config.num_heads, self.config.d_kv)
        like = {"dtype": self.model.dtype, "device": self.model.device}
        # Layer, keys or values, row, head, position, width.
        self.source = torch.zeros(len(self.layers), 2, len(rows), heads[0], max(lengths), heads[1], **like)
        for part in length_batches(lengths, len(rows), _ENCODER_TOKENS, _ENCODER_PADDING):
            states = encode(self.model, [rows[index] for index in part])
            row_of = torch.tensor([index for index in part for _ in rows[index]], device=states.device)
            position_of = torch.tensor([at for index in part for at in range(lengths[index])], device=states.device)
            for layer, source in zip(self.layers, self.source, strict=True):
                source[:, row_of, :, position_of] = layer.from_encoder(states).view(-1, 2, *heads)
        self.source_lengths = lengths
        self._mask_source()
        self.cache = self.source[..., :0, :]

    def _mask_source(self) -> None:
        lengths = torch.tensor(self.source_lengths, device=self.source.device)
        is_token = torch.arange(self.source.shape[-2], device=lengths.device) < lengths[:, None]
        self.source_bias = None if len(set(self.source_lengths)) == 1 else _padding_bias(is_token, self.source.dtype)

    def keep(self, rows: list[int]) -> None:
        self.source_lengths = [self.source_lengths[row] for row in rows]
        self.source, self.cache = self.source[:, :, rows, :, : max(self.source_lengths)], self.cache[:, :, rows]
        self._mask_source()

    def _make_room(self, length: int) -> None:
        if length > (capacity := self.cache.shape[-2]):
            room = max(2 * length, _FIRST_CAPACITY)
            self.cache = torch.nn.functional.pad(self.cache, (0, 0, 0, room - capacity))
            by_distance = _position_bias(self.stack, -torch.arange(room, device=self.cache.device))
            # The column added, at -1, hides the future.
            self.by_distance = torch.nn.functional.pad(by_distance, (0, 1), value=-torch.inf)

    def logits(self, tokens: list[list[int]], starts: list[int]) -> torch.Tensor:
        """Each row's tokens stand from its start on. Whatever the cache had from there on is forgotten."""
        batch, count, width, device = len(tokens), len(tokens[0]), self.config.d_kv, self.cache.device
        self._make_room(length := max(starts) + count)
        if in_step := count == 1 and min(starts) == max(starts):  # the usual case takes slices, not indices
            bias = self.by_distance[None, :, None, :length].flip(-1)
        else:
            positions = torch.tensor(starts, device=device)[:, None] + torch.arange(count, device=device)
            distances = (positions[:, :, None] - torch.arange(length, device=device)).clamp_(min=-1)
            bias = self.by_distance[:, distances].transpose(0, 1).contiguous()
            rows = torch.arange(batch, device=device)[:, None]
        states = self.stack.embed_tokens.weight[torch.tensor(tokens, device=device).flatten()]
        for layer, cache, source in zip(self.layers, self.cache, self.source, strict=True):
            projected = layer.own_in(layer.own_norm(states)).view(batch, count, 3, -1, width)
            if in_step:
                cache[:, :, :, length - 1] = projected[:, 0, 1:].transpose(0, 1)
            else:
                cache[:, rows, :, positions] = projected[:, :, 1:]
            states += layer.own_out(_attend(projected[:, :, 0].transpose(1, 2), cache[..., :length, :], bias))
            queries = layer.cross_in(layer.cross_norm(states)).view(batch, count, -1, width).transpose(1, 2)
            states += layer.cross_out(_attend(queries, source, self.source_bias))
            layer.feed_forward.add_to(states)
        states = self.final_norm(states)
        if getattr(self.config, "scale_decoder_outputs", False):
            states *= self.config.d_model**-0.5
        return self.head(states).view(batch, count, -1)


# The encoder runs on slices with this little padding and this many tokens, whatever the decoder's batch is.
_LAYERED_ENCODER_PADDING, _LAYERED_ENCODER_TOKENS = 0.1, 4096


class LayeredDecoder:
    takes_drafts = False

    def __init__(self, model: Any) -> None:
        self.model = model
        # transformers renamed this argument in the course of version 5.
        renamed = "cache" in inspect.signature(model.get_decoder().forward).parameters
        self.cache_name = "cache" if renamed else "past_key_values"

    def start(self, rows: Sequence[Sequence[int]]) -> None:
        model = self.model
        ids, self.mask = pad_rows(rows, model.config.pad_token_id, model.device)
        self.states = torch.zeros(*ids.shape, model.config.d_model, dtype=model.dtype, device=model.device)
        for part in length_batches(
            [len(row) for row in rows], len(rows), _LAYERED_ENCODER_TOKENS, _LAYERED_ENCODER_PADDING
        ):
            width = len(rows[part[0]])
            encoded = model.get_encoder()(input_ids=ids[part, :width], attention_mask=self.mask[part, :width])[0]
            self.states[part, :width] = encoded.to(self.states)
        self.cache = EncoderDecoderCache(DynamicCache(), DynamicCache())

    def keep(self, rows: list[int]) -> None:
        index = torch.tensor(rows, device=self.model.device)
        self.states, self.mask = self.states[index], self.mask[index]
        self.cache.batch_select_indices(index)

    def logits(self, tokens: list[list[int]], starts: list[int]) -> torch.Tensor:
        arguments = {"encoder_outputs": (self.states,), "attention_mask": self.mask, self.cache_name: self.cache}
        ids = torch.tensor(tokens, device=self.model.device)
        return self.model(decoder_input_ids=ids, use_cache=True, **arguments).logits
