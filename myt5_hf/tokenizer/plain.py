"""What generating needs of any tokenizer, and a plain one that does it without transformers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from myt5_hf.codec.codec import Codec, utf8_codec
from myt5_hf.codec.layout import BYTE_OFFSET, EOS_ID, FIRST_ADDED_ID, VOCAB_SIZE
from myt5_hf.codec.unicode_form import FormCheck, FormChoice
from myt5_hf.errors import MyT5Error


@dataclass(frozen=True)
class PlainTokenizer:
    """Stands in for a byte tokenizer that has no tokens or settings of its own. It always skips special tokens."""

    codec: Codec
    ids: int = VOCAB_SIZE
    eos_token_id = EOS_ID

    def __len__(self) -> int:
        return VOCAB_SIZE

    def token_texts(self, skip_special_tokens: bool = True) -> tuple[bytes | None, ...]:
        return tuple(None if BYTE_OFFSET <= token_id < FIRST_ADDED_ID else b"" for token_id in range(self.ids))

    def decode(self, ids: Sequence[int], skip_special_tokens: bool = True, errors: str = "ignore") -> str:
        return self.codec.decode_rows([list(ids)], self.token_texts(), errors)[0]


def codec_of(tokenizer: Any) -> Codec | None:
    """None for a tokenizer that does not work on bytes, such as mT5's."""
    if isinstance(codec := getattr(tokenizer, "codec", None), Codec):
        return codec
    return utf8_codec() if any(kind.__name__ == "ByT5Tokenizer" for kind in type(tokenizer).__mro__) else None


def require_codec(tokenizer: Any) -> Codec:
    if (codec := codec_of(tokenizer)) is None:
        raise MyT5Error(f"{tokenizer.name_or_path} is neither a MyT5 nor a ByT5 checkpoint")
    return codec


def is_spelling(tokenizer: object) -> bool:
    """Whether this is a MyT5 tokenizer that writes no codes."""
    codec = codec_of(tokenizer)
    return codec is not None and codec.spelled


def form_check(tokenizer: object, choice: FormChoice | None, what: str = "texts") -> FormCheck:
    """What warns of texts that this tokenizer tells from their NFC."""
    return FormCheck(lambda text: encode_texts(tokenizer, [text]), choice, what)


def encode_texts(tokenizer: Any, texts: Sequence[str]) -> list[list[int]]:
    """Ids with an eos. `</s>` inside a text stays text, unless the user added tokens, which must then be found."""
    if isinstance(tokenizer, PlainTokenizer):
        return tokenizer.codec.encode_ids(texts, (EOS_ID,))
    has_own_tokens = not hasattr(type(tokenizer), "backend_tokenizer") and len(tokenizer) > VOCAB_SIZE
    if not texts:
        return []
    return tokenizer(list(texts), split_special_tokens=not has_own_tokens, return_attention_mask=False)["input_ids"]
