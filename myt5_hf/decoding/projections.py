"""Matrix products with a model's weights, by the fastest route that the device has.

On an x86 CPU that is mostly oneDNN. Weights that are used at every step are copied once into oneDNN's
own layout ("packed"), and the copy is kept between calls for as long as the weights stay the same.

A product with a single row only waits for the weights to come from memory, and has routes of its own.
They serve the decoder where its compiled pass does not, as on Windows.

With AVX2 alone, oneDNN is slow on fp32 weights that are not packed. The rows of a sentence or two then
go to our own C code, and more rows to the BLAS.
"""

import ctypes
from dataclasses import dataclass
from functools import cached_property, lru_cache
from weakref import WeakKeyDictionary

import torch
from torch.nn import Linear
from torch.nn.functional import embedding_bag

from myt5_hf.decoding.compiled import compiled_product, instruction_set
from myt5_hf.decoding.replay import Workspace
from myt5_hf.model.devices import has_onednn, onednn_product

# Below this many weights, oneDNN's cost per call is more than it saves.
_LARGE_MATRIX = 1 << 18
# oneDNN chooses its layout for products with this many rows.
_USUAL_ROWS = 16
_BLOCK_WIDTHS = (64, 32, 16)
# A product with one row reads the weights in so many places at once. More are slower again.
_STREAMS = 4
# With more rows, the BLAS is faster than our C code.
_MOST_COMPILED_ROWS = 256

# By the first of the layers that were packed together. An entry lives as long as that layer.
_packed_copies: "WeakKeyDictionary[Linear, _PackedCopy]" = WeakKeyDictionary()


class Projection:
    """Linear layers that read the same input, with their outputs side by side.

    With `repeated`, a CPU keeps a packed copy of the weights. A product with up to a dozen rows then
    takes little longer than reading the weights, where the BLAS takes two or three times as long.
    With a `workspace`, there is one plain product with a joined copy of the weights, which can be recorded.
    """

    def __init__(self, *layers: Linear, repeated: bool = False, workspace: Workspace | None = None) -> None:
        self._layers = layers
        self._weights = [layer.weight for layer in layers]
        self._product = torch.nn.functional.linear
        self._packs = False
        self._streams: _StreamedWeights | None = None
        self._tries_compiled = False
        if workspace:
            self._weights = [workspace.joined(layers)]
            return
        if not all(map(_suits_onednn, self._weights)):
            return
        if repeated:
            self._packs = True
            if _suits_streams(self._weights):
                self._streams = _StreamedWeights(self._weights)
        elif has_only_avx2() and self._weights[0].dtype == torch.float32:
            self._tries_compiled = True
        else:
            self._product = onednn_product

    @cached_property
    def _packed(self) -> "_PackedWeights":
        """It is made, or checked, on first use, as a search with one row may never need it."""
        return _packed_weights(self._layers)

    def __call__(self, rows: torch.Tensor) -> torch.Tensor:
        if self._streams and rows.shape[0] == 1:
            return self._streams(rows)
        if self._packs:
            return self._packed(rows)
        if self._tries_compiled and len(rows) <= _MOST_COMPILED_ROWS:
            product = compiled_product(rows, self._weights)
            if product is not None:
                return product
        parts = [self._product(rows, weight) for weight in self._weights]
        if len(parts) == 1:
            return parts[0]
        return torch.cat(parts, dim=-1)


def _suits_onednn(weight: torch.Tensor) -> bool:
    if not has_onednn() or weight.device.type != "cpu":
        return False
    if weight.dtype != torch.float32 and not torch.ops.mkldnn._is_mkldnn_bf16_supported():
        return False
    return weight.numel() >= _LARGE_MATRIX and weight.is_contiguous() and weight.shape[1] % 4 == 0


def has_only_avx2() -> bool:
    """Whether this is an x86 processor without AVX-512, and torch has Intel's BLAS for it."""
    return instruction_set() == "AVX2" and torch.backends.mkl.is_available()


def _suits_streams(weights: list[torch.Tensor]) -> bool:
    first = weights[0]
    if not has_only_avx2() or first.dtype != torch.float32:
        return False
    return len(first) % _STREAMS == 0 and all(weight.shape == first.shape for weight in weights)


class _StreamedWeights:
    """Matrices of one shape, for products with one row. They are views of the model's own weights.

    A core gets more from memory when it reads several long runs at once. So a matrix is cut into
    `_STREAMS` parts, and each small product takes the next output from every part. As a batch, these
    products also use all threads, which the BLAS may not do for a single row.
    """

    def __init__(self, weights: list[torch.Tensor]) -> None:
        self.batches = [weight.detach().unflatten(0, (_STREAMS, -1)).permute(1, 2, 0) for weight in weights]
        self.batch_size = len(self.batches[0])
        # Each product empties the processor's caches, which makes even a view slow. So these are made once.
        products = weights[0].new_empty(len(weights), self.batch_size, 1, _STREAMS)
        self.products = products.unbind()
        self.in_order = products.permute(0, 3, 1, 2)

    def __call__(self, row: torch.Tensor) -> torch.Tensor:
        repeated = row.expand(self.batch_size, -1, -1)
        for batch, product in zip(self.batches, self.products, strict=True):
            torch.bmm(repeated, batch, out=product)
        return self.in_order.reshape(1, -1)  # a copy, as the order changes


class _PackedWeights:
    """Weights in oneDNN's own layout.

    That layout is usually blocks of outputs, each with a short row for each input. One token's
    product is then a weighted sum of such rows. `embedding_bag` computes that faster than oneDNN
    does, and from the same memory.
    """

    def __init__(self, weight: torch.Tensor) -> None:
        self.weight = torch.ops.mkldnn._reorder_linear_weight(weight, _USUAL_ROWS)
        self.blocks = self._as_blocks(weight)
        if self.blocks is not None:
            block_rows = len(self.blocks)
            self.indices = torch.arange(block_rows, dtype=torch.int32)
            self.offsets = torch.arange(0, block_rows + 1, weight.shape[1], dtype=torch.int32)

    def _as_blocks(self, weight: torch.Tensor) -> torch.Tensor | None:
        """The packed memory as the rows of its blocks, or None if it is laid out in another way."""
        size = torch.ops.mkldnn._nbytes(self.weight)
        if weight.dtype != torch.float32 or size != weight.nbytes:
            return None
        address = torch.ops.mkldnn.data_ptr(self.weight)
        memory = torch.frombuffer((ctypes.c_char * size).from_address(address), dtype=weight.dtype)

        # oneDNN promises no layout, so every weight is compared.
        outputs, inputs = weight.shape
        for width in _BLOCK_WIDTHS:
            if outputs % width:
                continue
            if torch.equal(memory.view(-1, inputs, width), weight.view(-1, width, inputs).mT):
                return memory.view(-1, width)
        return None

    def __call__(self, rows: torch.Tensor) -> torch.Tensor:
        if len(rows) > 1 or self.blocks is None:
            return onednn_product(rows, self.weight)
        factors = rows.expand(len(self.offsets) - 1, -1).reshape(-1)
        # The operator itself, without the checks of its wrapper. Mode 0 sums each bag.
        bags = torch.embedding_bag(self.blocks, self.indices, self.offsets, False, 0, False, factors, True)
        return bags[0].view(1, -1)


@dataclass(frozen=True)
class _PackedCopy:
    weights: _PackedWeights
    fingerprints: list[object]


def _packed_weights(layers: tuple[Linear, ...]) -> _PackedWeights:
    """The layers' weights, packed together. They are packed again only if they have changed."""
    fingerprints = [_fingerprint(layer.weight) for layer in layers]
    copy = _packed_copies.get(layers[0])
    if copy is None or copy.fingerprints != fingerprints:
        joined = torch.cat([layer.weight.detach() for layer in layers])
        copy = _PackedCopy(_PackedWeights(joined), fingerprints)
        _packed_copies[layers[0]] = copy
    return copy.weights


def _fingerprint(weight: torch.Tensor) -> object:
    """What tells whether a matrix has changed. It reads the matrix, as `.data` is edited without trace.

    It is the sum of the rows, each times a random factor. Unlike a plain sum, that changes when
    weights change places, or when two edits cancel. It misses only an edit so small that it is lost
    in the rounding of a product with the matrix.
    """
    factors = _random_factors(len(weight)).to(weight.dtype)
    rows = torch.arange(len(weight))
    one_bag = torch.zeros(1, dtype=torch.long)
    weighted_sum = embedding_bag(rows, weight.detach(), one_bag, mode="sum", per_sample_weights=factors)
    as_bytes = weighted_sum.view(torch.uint8).numpy().tobytes()  # so that NaN equals itself
    if weight.dtype == torch.float32:
        return as_bytes
    return as_bytes, int(weight.view(torch.int64).sum())  # in bf16 rounding hides much more


@lru_cache
def _random_factors(count: int) -> torch.Tensor:
    """Numbers from 1 to 2, so that every row counts. The caller's random state is not touched."""
    generator = torch.Generator().manual_seed(0)
    return 1 + torch.rand(count, generator=generator, dtype=torch.float32, device="cpu")
