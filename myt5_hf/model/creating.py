"""A checkpoint's configuration. Needs no torch."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from transformers import ByT5Tokenizer, GenerationConfig, T5Config

from myt5_hf.codec.codec import Codec, load_codec
from myt5_hf.codec.layout import EOS_ID, PAD_ID, VOCAB_SIZE
from myt5_hf.errors import MyT5Error
from myt5_hf.files.streams import PathLike
from myt5_hf.model.checkpoint import GENERATION_MAX_LENGTH, record_inventory
from myt5_hf.model.sizes import SIZES
from myt5_hf.tokenizer.tokenizer import MyT5Tokenizer, save_tokenizer

if TYPE_CHECKING:
    from myt5_hf.model.untied_t5 import T5ForConditionalGeneration


def create_config(size: str, codec: Codec | None = None, **overrides: Any) -> T5Config:
    if size not in SIZES:
        raise MyT5Error(f"there is no size {size!r}; the sizes are {', '.join(SIZES)}")
    fixed = {
        "vocab_size": VOCAB_SIZE,
        "feed_forward_proj": "gated-gelu",
        "decoder_start_token_id": PAD_ID,
        "tie_word_embeddings": False,
        "architectures": ["T5ForConditionalGeneration"],
    }
    config = T5Config(**SIZES[size]._asdict() | fixed | overrides)
    config.tie_word_embeddings = False  # the constructor sets it back to True
    if codec is not None:
        record_inventory(config, codec)
    return config


def generation_config() -> GenerationConfig:
    return GenerationConfig(
        decoder_start_token_id=PAD_ID, pad_token_id=PAD_ID, eos_token_id=EOS_ID, max_length=GENERATION_MAX_LENGTH
    )


def tokenizer_for(codec: Codec) -> Any:
    """Plain UTF-8 gets ByT5's own tokenizer, so that the baseline is an ordinary ByT5 checkpoint."""
    return ByT5Tokenizer() if codec.maps.name == "utf8" else MyT5Tokenizer(codec)


def save_without_weights(folder: Path, size: str, codec: Codec) -> None:
    create_config(size, codec).save_pretrained(folder)
    generation_config().save_pretrained(folder)
    save_tokenizer(tokenizer_for(codec), folder)


def create_model(
    size: str, byte_maps: PathLike | Codec | None = None, **config: object
) -> "T5ForConditionalGeneration":
    """An untrained model.

    Args:
        size: `tiny`, or one of ByT5's shapes: `small`, `base` or `large`.
        byte_maps: Its inventory: a file, checkpoint or name. None is the bundled one.
        config: Changes to its `T5Config`.

    Example:
        >>> myt5_hf.create_model("tiny", dropout_rate=0.0).num_parameters()
        1083008
    """
    from myt5_hf.model.untied_t5 import T5ForConditionalGeneration

    codec = byte_maps if isinstance(byte_maps, Codec) else load_codec(byte_maps)
    model = T5ForConditionalGeneration(create_config(size, codec, **config))
    model.generation_config = generation_config()
    return model


def save_untrained(folder: Path, size: str, codec: Codec, seed: int) -> None:
    import torch

    torch.manual_seed(seed)
    create_model(size, codec).save_pretrained(folder)
    save_tokenizer(tokenizer_for(codec), folder)
