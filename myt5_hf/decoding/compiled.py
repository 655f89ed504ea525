"""The decoder's pass in C (`native/`), for fp32 models on x86 processors under Linux.

A pass has few tokens, so it mostly waits for the weights to come from memory. The C code reads them in
place and asks for them ahead of time. It also spares torch's hundreds of small operations, each of
which would find the processor's caches emptied by the last matrix product.

`compiled_product` is the pass's matrix product on its own, for the encoder.

The C code trusts every address and size that it gets, so this module checks them.
"""

from __future__ import annotations

import ctypes
from array import array
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from transformers.activations import NewGELUActivation

if TYPE_CHECKING:
    from transformers import PreTrainedModel
    from transformers.models.t5.modeling_t5 import T5Block

# With more tokens in a pass, torch's own products are as fast.
MOST_TOKENS = 128
# The C code has no case for widths that are not multiples of this.
WIDTH_MULTIPLE = 8
# The feed-forward layers that it has: whether they are gated, and their activation.
_GATED_GELU = (True, NewGELUActivation)
_PLAIN_RELU = (False, torch.nn.ReLU)


class _Library(NamedTuple):
    run_pass: Callable[[tuple[object, ...], tuple[object, ...], tuple[object, ...]], None]
    run_product: Callable[[tuple[object, ...], tuple[object, ...]], None]
    gomp_parallel: int | None
    """The address of the function that starts torch's OpenMP threads."""

    def processor(self, has_avx512: bool) -> tuple[object, ...]:
        """The fields of `Processor` in `decoder.h`."""
        return self.gomp_parallel, torch.get_num_threads(), has_avx512


class _Sizes(NamedTuple):
    width: int
    heads: int
    head_width: int
    dense_width: int
    vocabulary: int


def instruction_set() -> str:
    """The vector instructions that torch uses on this processor, such as `AVX2` or `AVX512`."""
    return torch.backends.cpu.get_cpu_capability()


@cache
def _library() -> _Library | None:
    """The extension, if it was built and can run here."""
    if instruction_set() not in ("AVX2", "AVX512"):  # on an older processor, even its import could crash
        return None
    try:
        extension = import_module("myt5_hf.decoding._decoder")
        gomp_parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (ImportError, OSError, AttributeError):
        return None
    return _Library(extension.run_pass, extension.run_product, ctypes.cast(gomp_parallel, ctypes.c_void_p).value)


def compiled_product(rows: Tensor, matrices: Sequence[Tensor]) -> Tensor | None:
    """`linear(rows, matrix)` for each matrix, side by side, or None if the C code does not serve these tensors."""
    library = _library()
    tensors = [rows, *(matrix.detach() for matrix in matrices)]  # a detached parameter is a plain tensor
    if library is None or not all(_is_plain(tensor) and tensor.is_contiguous() for tensor in tensors):
        return None
    outputs, inputs = matrices[0].shape
    if rows.shape[1:] != (inputs,) or any(matrix.shape != (outputs, inputs) for matrix in matrices):
        return None
    if rows.numel() == 0 or inputs % WIDTH_MULTIPLE or outputs % WIDTH_MULTIPLE:
        return None

    result = rows.new_empty(len(rows), len(matrices) * outputs)
    addresses = _array(matrix.data_ptr() for matrix in matrices)
    adds_to_result = False
    # The fields of `Product` in `decoder.h`.
    product = (rows.data_ptr(), len(rows), inputs, addresses, len(matrices), outputs, result.data_ptr(), adds_to_result)
    library.run_product(library.processor(instruction_set() == "AVX512"), product)
    return result


def compiled_pass_for(model: PreTrainedModel) -> CompiledPass | None:
    """The compiled pass of a model that `can_run_directly`, or None if the C code does not serve it."""
    if model.device.type != "cpu" or model.dtype != torch.float32:
        return None
    library = _library()
    if library is None:
        return None

    config = model.config
    stack = model.get_decoder()
    dense_layers = [block.layer[-1].DenseReluDense for block in stack.block]
    kinds = {(hasattr(dense, "wi_1"), type(dense.act)) for dense in dense_layers}
    if kinds not in ({_GATED_GELU}, {_PLAIN_RELU}):
        return None
    sizes = _Sizes(config.d_model, config.num_heads, config.d_kv, config.d_ff, len(model.lm_head.weight))
    widths = (sizes.width, sizes.head_width, sizes.dense_width, sizes.vocabulary)
    if any(width % WIDTH_MULTIPLE for width in widths):
        return None

    # A model that was pruned or edited can differ from its config.
    weights = [(stack.final_layer_norm.weight, [sizes.width]), (model.lm_head.weight, [sizes.vocabulary, sizes.width])]
    for block in stack.block:
        weights += _weights_and_shapes(block, sizes)
    if not all(weight.is_contiguous() and list(weight.shape) == shape for weight, shape in weights):
        return None
    return CompiledPass(library, model, sizes, kinds == {_GATED_GELU}, [weight for weight, _ in weights])


def _weights_and_shapes(block: T5Block, sizes: _Sizes) -> list[tuple[Tensor, list[int]]]:
    """A block's weights, in the order of `Layer` in `decoder.h`. Each comes with the shape that it must have."""
    self_layer, cross_layer, dense_layer = block.layer
    attention = self_layer.SelfAttention
    cross_attention = cross_layer.EncDecAttention
    dense = dense_layer.DenseReluDense
    dense_inputs = (dense.wi_0, dense.wi_1) if hasattr(dense, "wi_1") else (dense.wi, dense.wi)

    width = sizes.width
    all_heads = sizes.heads * sizes.head_width
    modules = [
        (self_layer.layer_norm, [width]),
        (attention.q, [all_heads, width]),
        (attention.k, [all_heads, width]),
        (attention.v, [all_heads, width]),
        (attention.o, [width, all_heads]),
        (cross_layer.layer_norm, [width]),
        (cross_attention.q, [all_heads, width]),
        (cross_attention.o, [width, all_heads]),
        (dense_layer.layer_norm, [width]),
        (dense_inputs[0], [sizes.dense_width, width]),
        (dense_inputs[1], [sizes.dense_width, width]),
        (dense.wo, [width, sizes.dense_width]),
    ]
    return [(module.weight, shape) for module, shape in modules]


class CompiledPass:
    """Computes what `DirectDecoder`'s layers do, with the same cache. `compiled_pass_for` makes one."""

    def __init__(
        self,
        library: _Library,
        model: PreTrainedModel,
        sizes: _Sizes,
        is_gated: bool,
        weights: list[Tensor],
    ) -> None:
        self.library = library
        self.sizes = sizes
        self.has_avx512 = instruction_set() == "AVX512"
        # These views keep the memory alive, even if the model is given other weights.
        self.weights = [weight.detach() for weight in weights]
        final_norm, head, *layer_addresses = [weight.data_ptr() for weight in self.weights]

        stack = model.get_decoder()
        self.layer_count = len(stack.block)
        output_scale = sizes.width**-0.5 if getattr(model.config, "scale_decoder_outputs", False) else 1.0
        epsilon = stack.final_layer_norm.variance_epsilon
        layers = _array(layer_addresses)
        # The fields of `Model` in `decoder.h`.
        self.model_fields = (*sizes, is_gated, epsilon, output_scale, final_norm, head, layers, self.layer_count)

    def __call__(
        self,
        embeddings: Tensor,
        starts: list[int],
        cache: Tensor,
        source: Tensor,
        source_lengths: list[int],
        bias_by_distance: Tensor,
    ) -> Tensor:
        """The logits for embeddings by row and token. It writes to `cache`, and overwrites `embeddings`."""
        rows, count, width = embeddings.shape
        beams = rows // len(source_lengths)
        length = max(starts) + count
        is_consistent = (
            rows == len(starts) == beams * len(source_lengths)
            and min(starts) >= 0
            and min(count, *source_lengths) > 0
            and width == self.sizes.width
            and bias_by_distance.shape[0] == self.sizes.heads
            and bias_by_distance.shape[1] >= length
            and all(_is_plain(tensor) and tensor.is_contiguous() for tensor in (embeddings, bias_by_distance))
            and self._holds(cache, rows, length)
            and self._holds(source, len(source_lengths), max(source_lengths))
        )
        if not is_consistent:
            raise ValueError("the tensors of a decoder pass do not match each other, or the model")

        logits = embeddings.new_empty(rows, count, self.sizes.vocabulary)
        # The fields of `Pass` in `decoder.h`.
        pass_fields = (
            rows,
            count,
            beams,
            _array(starts),
            _array(source_lengths),
            (cache.data_ptr(), *cache.stride()[:4]),
            (source.data_ptr(), *source.stride()[:4]),
            bias_by_distance.data_ptr(),
            bias_by_distance.stride(0),
            embeddings.data_ptr(),
            logits.data_ptr(),
        )
        self.library.run_pass(self.library.processor(self.has_avx512), self.model_fields, pass_fields)
        return logits

    def _holds(self, keys_and_values: Tensor, rows: int, length: int) -> bool:
        """Whether a tensor has keys and values for so many rows and positions, laid out as the C code reads them."""
        *outer_axes, positions, head_width = keys_and_values.shape
        if outer_axes != [self.layer_count, 2, rows, self.sizes.heads] or head_width != self.sizes.head_width:
            return False
        return positions >= length and keys_and_values.stride()[4:] == (head_width, 1) and _is_plain(keys_and_values)


def _is_plain(tensor: Tensor) -> bool:
    return type(tensor) is Tensor and tensor.is_cpu and tensor.dtype == torch.float32


def _array(numbers: Iterable[int]) -> bytes:
    """An array of addresses or of `Py_ssize_t`, which both have 64 bits."""
    return array("q", numbers).tobytes()
