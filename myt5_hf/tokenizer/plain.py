"""What the package needs of any tokenizer, and a plain tokenizer that does without transformers.

An exported model starts quickly because nothing here imports transformers.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

from myt5_hf.codec.codec import Codec, utf8_codec
from myt5_hf.codec.layout import BYTE_OFFSET, EOS_ID, FIRST_ADDED_ID, VOCAB_SIZE
from myt5_hf.codec.reference import TokenTexts
from myt5_hf.codec.unicode_form import Form, FormCheck, FormChoice, normalised
from myt5_hf.errors import MyT5Error

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase

AnyTokenizer: TypeAlias = "PreTrainedTokenizerBase | PlainTokenizer"


@dataclass(frozen=True)
class PlainTokenizer:
    """Stands in for a byte tokenizer that has no tokens or settings of its own.

    It always skips special tokens.
    """

    codec: Codec
    ids: int = VOCAB_SIZE
    """How many ids the model can write."""
    eos_token_id = EOS_ID

    def __len__(self) -> int:
        return VOCAB_SIZE

    def token_texts(self, skip_special_tokens: bool = True) -> TokenTexts:
        """By id, None for a byte and an empty text for any other token."""
        byte_ids = range(BYTE_OFFSET, FIRST_ADDED_ID)
        return tuple(None if token_id in byte_ids else b"" for token_id in range(self.ids))

    def decode(
        self,
        ids: Sequence[int],
        skip_special_tokens: bool = True,
        errors: str = "ignore",
    ) -> str:
        """The text of one row of ids."""
        return self.codec.decode_rows([list(ids)], self.token_texts(), errors)[0]


def encode_texts(tokenizer: AnyTokenizer, texts: Sequence[str]) -> list[list[int]]:
    """Each text's ids, with an eos.

    `</s>` inside a text stays text, unless the user added tokens, which must then be found.
    """
    if isinstance(tokenizer, PlainTokenizer):
        return tokenizer.codec.encode_ids(texts, (EOS_ID,))
    if not texts:
        return []
    is_subword = hasattr(type(tokenizer), "backend_tokenizer")
    has_own_tokens = not is_subword and len(tokenizer) > VOCAB_SIZE
    options = {"split_special_tokens": not has_own_tokens, "return_attention_mask": False}
    # Callers have chosen the Unicode form. And that a long text "will result in indexing errors" is untrue of T5.
    return tokenizer(list(texts), verbose=False, **options)["input_ids"]


def encode_inputs(tokenizer: AnyTokenizer, texts: Sequence[str], form: Form | None) -> list[list[int]]:
    """Each text's ids, with an eos, after converting it to this Unicode form."""
    if form:
        # What is not a text is left to the tokenizer, which says what is wrong with it.
        texts = [normalised(text, form) if isinstance(text, str) else text for text in texts]
    return encode_texts(tokenizer, texts)


def codec_of(tokenizer: object) -> Codec | None:
    """The codec of a MyT5 or ByT5 tokenizer. It is None for a subword tokenizer, such as mT5's."""
    codec = getattr(tokenizer, "codec", None)
    if isinstance(codec, Codec):
        return codec
    if any(kind.__name__ == "ByT5Tokenizer" for kind in type(tokenizer).__mro__):
        return utf8_codec()
    return None


def require_codec(tokenizer: "PreTrainedTokenizerBase") -> Codec:
    """The codec of a MyT5 or ByT5 tokenizer. Any other tokenizer is an error."""
    codec = codec_of(tokenizer)
    if codec is None:
        raise MyT5Error(f"{tokenizer.name_or_path} is neither a MyT5 nor a ByT5 checkpoint")
    return codec


def is_spelling(tokenizer: object) -> bool:
    """Whether this is a MyT5 tokenizer that writes no codes."""
    codec = codec_of(tokenizer)
    return codec is not None and codec.spelled


def form_check(
    tokenizer: AnyTokenizer,
    choice: FormChoice | None,
    what: str = "texts",
) -> FormCheck:
    """A check that warns of texts to which this tokenizer gives other ids than to their NFC."""
    return FormCheck(lambda text: encode_texts(tokenizer, [text]), choice, what)
