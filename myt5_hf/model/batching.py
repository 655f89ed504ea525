"""Groups, checks and pads rows of token ids. Importing it does not import torch."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

from myt5_hf.codec.layout import PAD_ID
from myt5_hf.errors import MyT5Error

if TYPE_CHECKING:
    import numpy as np
    import torch
    from numpy.typing import NDArray
    from transformers import PreTrainedConfig, PreTrainedModel

# A batch ends before a row of which more than this share would be padding.
_MOST_PADDING = 0.5
# CUDA's attention kernel copies a bias whose width is no multiple of this.
_ALIGNMENT = 16


def length_batches(
    lengths: Sequence[int],
    batch_size: int,
    batch_tokens: int,
    most_padding: float = _MOST_PADDING,
) -> Iterator[list[int]]:
    """Groups rows of similar length into batches, and yields the indices of each.

    The longest come first, so that a batch that is too large for the memory fails at once.
    """
    batch: list[int] = []
    for index in sorted(range(len(lengths)), key=lambda index: -lengths[index]):
        if batch:
            width = lengths[batch[0]]
            is_full = len(batch) == batch_size or (len(batch) + 1) * width > batch_tokens
            is_too_short = lengths[index] < (1 - most_padding) * width
            if is_full or is_too_short:
                yield batch
                batch = []
        batch.append(index)
    if batch:
        yield batch


def power_of_two_from(size: int, smallest: int = 1) -> int:
    """The first power of two that is at least `size` and `smallest`."""
    return 1 << (max(size, smallest) - 1).bit_length()


def aligned_width(length: int, device_type: str) -> int:
    """The width to pad tokens to on a GPU: a multiple of 16, and one of four between two powers of two.

    MPS keeps memory for every shape that it has seen, so it gets only the powers of two.
    """
    if device_type == "mps":
        return power_of_two_from(length, _ALIGNMENT)
    step = max(power_of_two_from(length) // 8, _ALIGNMENT)
    return length + -length % step


def check_vocabulary(model: "PreTrainedModel", rows: Iterable[Sequence[int]]) -> None:
    """Refuses ids that the model has no embedding for."""
    highest = max((max(row, default=0) for row in rows), default=0)
    known = model.config.vocab_size
    if highest >= known:
        raise MyT5Error(
            f"the text has the added token {highest}, but the model knows only {known} ids. Call "
            "model.resize_token_embeddings(len(tokenizer)), train the new rows, and save the "
            "model again"
        )


def pad_rows(
    rows: "Sequence[Sequence[int] | NDArray[np.integer]]",
    padding: int,
    device: "torch.device | str" = "cpu",
) -> "tuple[torch.Tensor, torch.Tensor]":
    """Pads rows on the right with the id `padding`, and returns them and their attention mask."""
    import torch

    ids, mask = padded_array(rows, padding)
    return torch.from_numpy(ids).to(device), torch.from_numpy(mask).to(device)


def padded_array(
    rows: "Sequence[Sequence[int] | NDArray[np.integer]]", padding: int
) -> "tuple[NDArray[np.int64], NDArray[np.int64]]":
    """Does the same in NumPy."""
    import numpy as np

    lengths = np.array([len(row) for row in rows])
    width = lengths.max()
    ids = np.full((len(rows), width), padding, np.int64)
    for padded, row in zip(ids, rows, strict=True):
        padded[: len(row)] = row
    return ids, (np.arange(width) < lengths[:, None]).astype(np.int64)


def without_mask_checks(mask: "torch.Tensor", config: "PreTrainedConfig") -> "torch.Tensor":
    """Gives an input's attention mask a form that T5 takes as it is.

    Of the usual form transformers asks twice in each pass whether it hides anything, and each
    question waits for the device.
    """
    if mask.device.type == "cpu" or config.model_type not in ("t5", "mt5") or config._attn_implementation != "sdpa":
        return mask
    return mask.bool()[:, None, None, :]


def decoder_inputs(labels: "torch.Tensor") -> "torch.Tensor":
    """Shifts labels right, behind the start id. Ignored labels, which are negative, become padding."""
    import torch

    shifted = torch.nn.functional.pad(labels[:, :-1], (1, 0), value=PAD_ID)
    return shifted.clamp(min=PAD_ID)
