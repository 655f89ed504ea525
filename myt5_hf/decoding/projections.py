"""Matrix products with a model's weights, by the fastest route on the device.

On an x86 CPU that is mostly oneDNN. Weights that are used at every step are copied once into oneDNN's
own layout ("packed"), and the copy is kept between calls for as long as the weights stay the same.

With AVX2 alone, oneDNN is slow on fp32 weights that are not packed. The rows of a sentence or two then
go to our own C code, and more rows to the BLAS.
"""

from dataclasses import dataclass
from functools import lru_cache
from weakref import WeakKeyDictionary

import torch
from torch.nn import Linear
from torch.nn.functional import embedding_bag

from myt5_hf.decoding.compiled import compiled_product, instruction_set
from myt5_hf.model.devices import has_onednn, onednn_product

# Below this many weights, oneDNN's cost per call is more than it saves.
_LARGE_MATRIX = 1 << 18
# oneDNN chooses its layout for products with this many rows.
_USUAL_ROWS = 16
# With more rows, the BLAS is faster than our C code.
_MOST_COMPILED_ROWS = 256

# By the first of the layers that were packed together. An entry lives as long as that layer.
_packed_copies: "WeakKeyDictionary[Linear, _PackedCopy]" = WeakKeyDictionary()


class Projection:
    """Linear layers that read the same input, with their outputs side by side.

    With `repeated`, a CPU keeps a packed copy of the weights. A product with up to a dozen rows then
    takes little longer than reading the weights, where the BLAS takes two or three times as long.
    """

    def __init__(self, *layers: Linear, repeated: bool = False) -> None:
        self._weights = [layer.weight for layer in layers]
        self._product = torch.nn.functional.linear
        self._packed: torch.Tensor | None = None
        self._tries_compiled = False
        if all(map(_suits_onednn, self._weights)):
            if repeated:
                self._packed = _packed_weights(layers)
            elif instruction_set() == "AVX2" and self._weights[0].dtype == torch.float32:
                self._tries_compiled = True
            else:
                self._product = onednn_product

    def __call__(self, rows: torch.Tensor) -> torch.Tensor:
        if self._packed is not None:
            return onednn_product(rows, self._packed)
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


@dataclass(frozen=True)
class _PackedCopy:
    weights: torch.Tensor
    fingerprints: list[object]


def _packed_weights(layers: tuple[Linear, ...]) -> torch.Tensor:
    """The layers' weights, packed together. They are packed again only if they have changed."""
    fingerprints = [_fingerprint(layer.weight) for layer in layers]
    copy = _packed_copies.get(layers[0])
    if copy is None or copy.fingerprints != fingerprints:
        joined = torch.cat([layer.weight.detach() for layer in layers])
        copy = _PackedCopy(torch.ops.mkldnn._reorder_linear_weight(joined, _USUAL_ROWS), fingerprints)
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
