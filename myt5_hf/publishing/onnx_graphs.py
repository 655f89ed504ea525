"""A T5 model as two ONNX graphs, with the inputs and outputs that transformers.js expects.

The graphs are written node by node. That is shorter than tracing transformers' code, and does not change with it.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import count, product
from typing import TYPE_CHECKING, Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from myt5_hf.errors import MyT5Error

if TYPE_CHECKING:
    from torch.nn import Module
    from transformers import PreTrainedConfig, PreTrainedModel

# The first that have Gelu. ONNX Runtime reads them from version 1.17 on.
_OPSET = 20
_IR_VERSION = 9
_MOST_FILE_BYTES = 2**31 - 2**24  # protobuf's limit, less room for the nodes
_BYTES_PER_WEIGHT = {"fp32": 4, "int8": 1}
_ACTIVATIONS: dict[str, tuple[str, dict[str, str]]] = {
    "gelu_new": ("Gelu", {"approximate": "tanh"}),
    "gelu": ("Gelu", {}),
    "relu": ("Relu", {}),
}
_MASKED = -1e9
# Weights are stored as unsigned bytes: with signed ones, ONNX Runtime's sums can overflow on a CPU without VNNI.
_ZERO_POINT = 128

_Shape = Sequence[int | str]


def check_exportable(config: PreTrainedConfig, dtype: str) -> None:
    """Refuses a model whose graphs cannot be written. It needs no weights."""
    if dtype not in _BYTES_PER_WEIGHT:
        raise MyT5Error(f"an ONNX export is in fp32 or int8, not {dtype}")
    if config.model_type not in ("t5", "mt5") or config.dense_act_fn not in _ACTIVATIONS:
        raise MyT5Error(f"an ONNX export needs a T5 model whose activation is one of {', '.join(_ACTIVATIONS)}")
    attention = 4 * config.d_model * config.num_heads * config.d_kv
    feed_forward = (3 if config.is_gated_act else 2) * config.d_model * config.d_ff
    weights = {
        "encoder": config.num_layers * (attention + feed_forward),
        "decoder": config.num_decoder_layers * (2 * attention + feed_forward),
    }
    for part, number in weights.items():
        size = number * _BYTES_PER_WEIGHT[dtype] + 2 * 4 * config.vocab_size * config.d_model
        if size > _MOST_FILE_BYTES:
            other = "--dtype int8" if dtype == "fp32" and number < _MOST_FILE_BYTES else "--format ctranslate2"
            raise MyT5Error(
                f"this model's {part} takes {size / 1e9:.1f} GB in {dtype}, and an ONNX file holds 2.1 GB; pass {other}"
            )


def encoder_graph(model: PreTrainedModel, dtype: str) -> onnx.ModelProto:
    """From `input_ids` and `attention_mask` to `last_hidden_state`."""
    graph = _T5Graph(model.config, dtype)
    ids = graph.input("input_ids", TensorProto.INT64, ["batch_size", "encoder_sequence_length"])
    mask = graph.input("attention_mask", TensorProto.INT64, ["batch_size", "encoder_sequence_length"])

    bias = graph.position_bias(model.encoder, graph.constant(0), graph.length(ids, 1), is_causal=False)
    bias = graph.op("Add", bias, graph.padding_bias(mask))
    hidden = graph.op("Gather", graph.weight(model.encoder.embed_tokens), ids)
    for block in model.encoder.block:
        own, feed_forward = block.layer
        normed = graph.norm(own.layer_norm, hidden)
        keys, values = graph.keys_and_values(own.SelfAttention, normed)
        hidden = graph.op("Add", hidden, graph.attend(own.SelfAttention, normed, keys, values, bias))
        hidden = graph.op("Add", hidden, graph.feed_forward(feed_forward, hidden))

    shape = ["batch_size", "encoder_sequence_length", model.config.d_model]
    graph.output("last_hidden_state", graph.norm(model.encoder.final_layer_norm, hidden), shape)
    return graph.as_model("encoder")


def decoder_graph(model: PreTrainedModel, dtype: str) -> onnx.ModelProto:
    """From the next `input_ids` and the cache to `logits` and the new cache."""
    config = model.config
    graph = _T5Graph(config, dtype)
    mask = graph.input("encoder_attention_mask", TensorProto.INT64, ["batch_size", "encoder_sequence_length"])
    ids = graph.input("input_ids", TensorProto.INT64, ["batch_size", "decoder_sequence_length"])
    cache = _cache_to_use(graph, model)

    past_length = graph.length(cache[0, "decoder", "key"], 2)
    length = graph.op("Add", past_length, graph.length(ids, 1))
    bias = graph.position_bias(model.decoder, past_length, length, is_causal=True)
    padding_bias = graph.padding_bias(mask)
    hidden = graph.op("Gather", graph.weight(model.decoder.embed_tokens), ids)
    for index, block in enumerate(model.decoder.block):
        own, cross, feed_forward = block.layer
        normed = graph.norm(own.layer_norm, hidden)
        for kind, new in zip(("key", "value"), graph.keys_and_values(own.SelfAttention, normed), strict=True):
            cache[index, "decoder", kind] = graph.op("Concat", cache[index, "decoder", kind], new, axis=2)
        keys, values = cache[index, "decoder", "key"], cache[index, "decoder", "value"]
        hidden = graph.op("Add", hidden, graph.attend(own.SelfAttention, normed, keys, values, bias))

        normed = graph.norm(cross.layer_norm, hidden)
        keys, values = cache[index, "encoder", "key"], cache[index, "encoder", "value"]
        hidden = graph.op("Add", hidden, graph.attend(cross.EncDecAttention, normed, keys, values, padding_bias))
        hidden = graph.op("Add", hidden, graph.feed_forward(feed_forward, hidden))

    hidden = graph.norm(model.decoder.final_layer_norm, hidden)
    if getattr(config, "scale_decoder_outputs", False):
        hidden = graph.op("Mul", hidden, graph.constant(config.d_model**-0.5))
    shape = ["batch_size", "decoder_sequence_length", config.vocab_size]
    graph.output("logits", graph.linear(model.lm_head, hidden), shape)
    for (index, side, kind), value in cache.items():
        shape = ["batch_size", config.num_heads, f"present_{side}_sequence_length", config.d_kv]
        graph.output(f"present.{index}.{side}.{kind}", value, shape)
    return graph.as_model("decoder")


def _cache_to_use(graph: _T5Graph, model: PreTrainedModel) -> dict[tuple[int, str, str], str]:
    """With `use_cache_branch`, the given cache. Else an empty one, with the encoder's keys and values."""
    config = model.config
    shape = ["batch_size", "encoder_sequence_length", config.d_model]
    encoded = graph.input("encoder_hidden_states", TensorProto.FLOAT, shape)
    given = {}
    for index, side, kind in product(range(config.num_decoder_layers), ("decoder", "encoder"), ("key", "value")):
        shape = ["batch_size", config.num_heads, f"past_{side}_sequence_length", config.d_kv]
        given[index, side, kind] = graph.input(f"past_key_values.{index}.{side}.{kind}", TensorProto.FLOAT, shape)
    use_cache = graph.input("use_cache_branch", TensorProto.BOOL, [1])

    later_step = graph.take_branch("later_step", [graph.op("Identity", value) for value in given.values()])
    fresh = []
    nothing, length_axis = graph.constant([0]), graph.constant([2])
    for block in model.decoder.block:
        from_encoder = graph.keys_and_values(block.layer[1].EncDecAttention, encoded)
        fresh += [graph.op("Slice", value, nothing, nothing, length_axis) for value in from_encoder]
        fresh += from_encoder
    first_step = graph.take_branch("first_step", fresh)
    chosen = graph.ops("If", [use_cache], len(given), then_branch=later_step, else_branch=first_step)
    return dict(zip(given, chosen, strict=True))


class _Graph:
    """A graph that is being written. A value is known by its name."""

    def __init__(self) -> None:
        self._model = onnx.ModelProto(ir_version=_IR_VERSION, producer_name="myt5-hf")
        self._model.opset_import.add(version=_OPSET)
        self._graph = self._model.graph
        self._numbers = count()

    def input(self, name: str, kind: int, shape: _Shape) -> str:
        self._graph.input.append(helper.make_tensor_value_info(name, kind, shape))
        return name

    def output(self, name: str, value: str, shape: _Shape) -> None:
        self._graph.node.append(helper.make_node("Identity", [value], [name]))
        self._graph.output.append(helper.make_tensor_value_info(name, TensorProto.FLOAT, shape))

    def constant(self, value: object) -> str:
        array = np.asarray(value, np.float32 if isinstance(value, float) else None)
        name = f"constant_{next(self._numbers)}"
        self._graph.initializer.append(numpy_helper.from_array(array, name))
        return name

    def op(self, kind: str, *inputs: str, **attributes: Any) -> str:
        return self.ops(kind, inputs, 1, **attributes)[0]

    def ops(self, kind: str, inputs: Sequence[str], outputs: int, **attributes: Any) -> list[str]:
        names = [f"{kind}_{next(self._numbers)}" for _ in range(outputs)]
        self._graph.node.append(helper.make_node(kind, inputs, names, **attributes))
        return names

    def take_branch(self, name: str, outputs: Sequence[str]) -> onnx.GraphProto:
        """Moves all the nodes so far into a graph of their own, for an `If`."""
        described = [helper.make_tensor_value_info(output, TensorProto.FLOAT, [None] * 4) for output in outputs]
        branch = helper.make_graph(self._graph.node, name, [], described)
        del self._graph.node[:]
        return branch

    def length(self, value: str, axis: int) -> str:
        return self.op("Gather", self.op("Shape", value), self.constant(axis))

    def as_model(self, name: str) -> onnx.ModelProto:
        self._graph.name = name
        return self._model


class _T5Graph(_Graph):
    """Adds T5's layers, each from its torch module."""

    def __init__(self, config: PreTrainedConfig, dtype: str) -> None:
        super().__init__()
        self._config = config
        self._is_int8 = dtype == "int8"

    def weight(self, module: Module) -> str:
        return self.constant(module.weight.detach().numpy())

    def linear(self, module: Module, hidden: str) -> str:
        weight = module.weight.detach().numpy().T
        if not self._is_int8:
            return self.op("MatMul", hidden, self.constant(weight))
        scales = np.maximum(np.abs(weight).max(axis=0) / 127, np.finfo(np.float32).tiny)
        stored = self.constant((np.round(weight / scales) + _ZERO_POINT).astype(np.uint8))
        rounded, scale, zero_point = self.ops("DynamicQuantizeLinear", [hidden], 3)
        sums = self.op("MatMulInteger", rounded, stored, zero_point, self.constant(np.uint8(_ZERO_POINT)))
        both_scales = self.op("Mul", scale, self.constant(scales))
        return self.op("Mul", self.op("Cast", sums, to=TensorProto.FLOAT), both_scales)

    def norm(self, module: Module, hidden: str) -> str:
        mean_square = self.op("ReduceMean", self.op("Pow", hidden, self.constant(2.0)), self.constant([-1]))
        root = self.op("Sqrt", self.op("Add", mean_square, self.constant(float(self._config.layer_norm_epsilon))))
        return self.op("Mul", self.op("Div", hidden, root), self.weight(module))

    def feed_forward(self, layer: Module, hidden: str) -> str:
        dense, normed = layer.DenseReluDense, self.norm(layer.layer_norm, hidden)
        activation, attributes = _ACTIVATIONS[self._config.dense_act_fn]
        is_gated = self._config.is_gated_act
        inner = self.op(activation, self.linear(dense.wi_0 if is_gated else dense.wi, normed), **attributes)
        if is_gated:
            inner = self.op("Mul", inner, self.linear(dense.wi_1, normed))
        return self.linear(dense.wo, inner)

    def keys_and_values(self, attention: Module, hidden: str) -> tuple[str, str]:
        return self._heads(attention.k, hidden), self._heads(attention.v, hidden)

    def attend(self, attention: Module, hidden: str, keys: str, values: str, bias: str) -> str:
        scores = self.op("MatMul", self._heads(attention.q, hidden), self.op("Transpose", keys, perm=[0, 1, 3, 2]))
        mixed = self.op("MatMul", self.op("Softmax", self.op("Add", scores, bias)), values)
        joined = self.op("Reshape", self.op("Transpose", mixed, perm=[0, 2, 1, 3]), self.constant([0, 0, -1]))
        return self.linear(attention.o, joined)

    def _heads(self, projection: Module, hidden: str) -> str:
        shape = self.constant([0, 0, self._config.num_heads, self._config.d_kv])
        return self.op("Transpose", self.op("Reshape", self.linear(projection, hidden), shape), perm=[0, 2, 1, 3])

    def padding_bias(self, mask: str) -> str:
        is_text = self.op("Cast", self.op("Unsqueeze", mask, self.constant([1, 2])), to=TensorProto.BOOL)
        return self.op("Where", is_text, self.constant(0.0), self.constant(_MASKED))

    def position_bias(self, stack: Module, first_query: str, length: str, is_causal: bool) -> str:
        """It is looked up by distance. All distances beyond T5's greatest have the same bias."""
        farthest = self._config.relative_attention_max_distance
        size = 2 * farthest + 1
        table = stack.block[0].layer[0].SelfAttention.compute_bias(size, size)[0, :, farthest].detach().numpy().copy()
        if is_causal:
            table[:, farthest + 1 :] = _MASKED

        zero, one = self.constant(0), self.constant(1)
        queries = self.op("Unsqueeze", self.op("Range", first_query, length, one), self.constant([1]))
        distances = self.op("Sub", self.op("Range", zero, length, one), queries)
        places = self.op("Clip", self.op("Add", distances, self.constant(farthest)), zero, self.constant(size - 1))
        return self.op("Gather", self.constant(table), places, axis=1)
