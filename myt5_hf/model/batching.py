"""Groups and checks rows of ids. Needs no torch."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from myt5_hf.codec.layout import PAD_ID
from myt5_hf.errors import MyT5Error

if TYPE_CHECKING:
    import torch

# A batch ends where a row would be more than this share padding.
_MOST_PADDING = 0.5


def length_batches(
    lengths: Sequence[int], batch_size: int, batch_tokens: int, most_padding: float = _MOST_PADDING
) -> Iterator[list[int]]:
    """Indices, longest first, so that a batch that is too large for the memory fails at once."""
    batch: list[int] = []
    for index in sorted(range(len(lengths)), key=lambda index: -lengths[index]):
        if batch:
            width = lengths[batch[0]]
            full = len(batch) == batch_size or (len(batch) + 1) * width > batch_tokens
            if full or lengths[index] < (1 - most_padding) * width:
                yield batch
                batch = []
        batch.append(index)
    if batch:
        yield batch


def check_vocabulary(model: Any, rows: Iterable[Sequence[int]]) -> None:
    highest, known = max((max(row, default=0) for row in rows), default=0), model.config.vocab_size
    if highest >= known:
        raise MyT5Error(
            f"the text has the added token {highest}, but the model knows only {known} ids. Call "
            "model.resize_token_embeddings(len(tokenizer)), train the new rows, and save the model again"
        )


def pad_rows(rows: Sequence[Sequence[int]], padding: int, device: Any = "cpu") -> "tuple[torch.Tensor, torch.Tensor]":
    """The rows, padded on the right, and their attention mask."""
    import numpy as np
    import torch

    lengths = np.array([len(row) for row in rows])
    ids = np.full((len(rows), lengths.max()), padding, np.int64)
    for padded, row in zip(ids, rows, strict=True):
        padded[: len(row)] = row
    mask = (np.arange(ids.shape[1]) < lengths[:, None]).astype(np.int64)
    return torch.from_numpy(ids).to(device), torch.from_numpy(mask).to(device)


def decoder_inputs(labels: "torch.Tensor") -> "torch.Tensor":
    """The labels a step late, after the start id, with padding in place of ignored ones."""
    import torch

    return torch.nn.functional.pad(labels[:, :-1], (1, 0), value=PAD_ID).clamp(min=PAD_ID)
