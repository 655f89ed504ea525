"""The options of one call of the tokenizer."""

from dataclasses import dataclass
from typing import Any

from transformers.tokenization_utils_base import TruncationStrategy
from transformers.utils import PaddingStrategy

from myt5_hf.codec.codec import Codec


def with_prefix_space(text: str) -> str:
    return text if text[:1] in ("", " ") else " " + text


@dataclass(slots=True)
class Request:
    codec: Codec
    """The tokenizer's at the time of the call. Offsets may be worked out later, after `spelled` has changed."""
    eos_id: int | None
    """None if no special tokens are to be added."""
    padding: PaddingStrategy
    truncation: TruncationStrategy
    max_length: int | None
    stride: int
    pad_to_multiple_of: int | None
    pad_id: int | None
    pad_left: bool
    truncate_left: bool
    tensor_type: Any
    split_special_tokens: bool
    split_into_words: bool
    attention_mask: bool
    token_type_ids: bool
    special_tokens_mask: bool
    offsets: bool
    overflow: bool
    length: bool
    prefix_space: bool = False
    divide_offsets: bool = False

    @property
    def aligned(self) -> bool:
        """Whether tokens are traced to their characters and words."""
        return self.offsets or self.overflow or self.split_into_words

    @property
    def limit(self) -> int | None:
        """The length to truncate to."""
        return None if self.truncation == "do_not_truncate" else self.max_length or None

    def padded_width(self, longest: int) -> int:
        """0 if there is to be no padding."""
        if self.padding == "do_not_pad":
            return 0
        width = longest if self.padding == "longest" else self.max_length or 0
        multiple = self.pad_to_multiple_of or 1
        return -(-width // multiple) * multiple
