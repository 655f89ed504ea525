"""Matrix products with a model's weights, by the quickest route that the device has."""

import ctypes
from typing import Any
from weakref import WeakKeyDictionary

import torch

from myt5_hf.model.devices import has_onednn, onednn_product

# Below this many weights, oneDNN's cost for a call is more than it saves.
_LARGE_MATRIX = 1 << 18
_USUAL_ROWS = 16
_BLOCK_WIDTHS = (64, 32, 16)
_packed: "WeakKeyDictionary[Any, tuple[Any, _Packed]]" = WeakKeyDictionary()


def _suits_onednn(weight: torch.Tensor) -> bool:
    if not has_onednn() or weight.device.type != "cpu":
        return False
    computable = weight.dtype == torch.float32 or torch.ops.mkldnn._is_mkldnn_bf16_supported()
    return computable and weight.numel() >= _LARGE_MATRIX and weight.is_contiguous() and weight.shape[1] % 4 == 0


class _Packed:
    """Weights in oneDNN's own layout.

    That layout is usually blocks of outputs, each with a short row for each input. One token's product is then a
    weighted sum of such rows, which `embedding_bag` reads faster than oneDNN does, and from the same memory.
    """

    def __init__(self, weight: torch.Tensor) -> None:
        self.weight = torch.ops.mkldnn._reorder_linear_weight(weight, _USUAL_ROWS)
        self.blocks = self._as_blocks(weight) if weight.dtype == torch.float32 else None
        if self.blocks is not None:
            self.indices = torch.arange(len(self.blocks), dtype=torch.int32)
            self.offsets = torch.arange(0, len(self.blocks) + 1, weight.shape[1], dtype=torch.int32)

    def _as_blocks(self, weight: torch.Tensor) -> torch.Tensor | None:
        """The layout is oneDNN's own affair, so it is checked in full."""
        address, size = torch.ops.mkldnn.data_ptr(self.weight), torch.ops.mkldnn._nbytes(self.weight)
        if size != weight.nbytes:
            return None
        memory = torch.frombuffer((ctypes.c_char * size).from_address(address), dtype=weight.dtype)
        for width in (width for width in _BLOCK_WIDTHS if len(weight) % width == 0):
            if torch.equal(memory.view(-1, weight.shape[1], width), weight.view(-1, width, weight.shape[1]).mT):
                return memory.view(-1, width)
        return None

    def __call__(self, rows: torch.Tensor) -> torch.Tensor:
        if len(rows) > 1 or self.blocks is None:
            return onednn_product(rows, self.weight)
        factors = rows.expand(len(self.offsets) - 1, -1).reshape(-1)
        return torch.embedding_bag(self.blocks, self.indices, self.offsets, False, 0, False, factors, True)[0].view(
            1, -1
        )


def _packed_weights(layers: tuple[Any, ...]) -> _Packed:
    """Kept as long as the first layer lives. Writing to `.data` leaves no trace in torch, so a checksum, which costs
    as much as one step, tells whether the copy is still true."""
    state = [(layer.weight.data_ptr(), int(layer.weight.view(torch.int64).sum())) for layer in layers]
    if _packed.get(layers[0], (None,))[0] != state:
        _packed[layers[0]] = state, _Packed(torch.cat([layer.weight.detach() for layer in layers]))
    return _packed[layers[0]][1]


class Projection:
    """Linear layers that read the same input, with their outputs side by side.

    With `repeated`, a CPU keeps a copy of the weights in oneDNN's own layout. A product with up to a dozen rows then
    takes no longer than reading the weights, where the BLAS takes two or three times as long.
    """

    def __init__(self, *layers: Any, repeated: bool = False) -> None:
        self._weights = [layer.weight for layer in layers]
        self._onednn = all(map(_suits_onednn, self._weights))
        self._packed = _packed_weights(layers) if self._onednn and repeated else None

    def __call__(self, rows: torch.Tensor) -> torch.Tensor:
        if self._packed:
            return self._packed(rows)
        product = onednn_product if self._onednn else torch.nn.functional.linear
        parts = [product(rows, weight) for weight in self._weights]
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=-1)
