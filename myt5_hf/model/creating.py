"""Creates untrained models and their checkpoint folders. Only the weights need torch."""

from pathlib import Path
from typing import TYPE_CHECKING

from transformers import ByT5Tokenizer, GenerationConfig, T5Config

from myt5_hf.codec.codec import Codec, load_codec
from myt5_hf.codec.layout import EOS_ID, PAD_ID, VOCAB_SIZE
from myt5_hf.errors import MyT5Error
from myt5_hf.files.streams import PathLike
from myt5_hf.model.checkpoint import GENERATION_MAX_LENGTH, record_inventory
from myt5_hf.model.loading import quiet_transformers
from myt5_hf.model.sizes import SIZES
from myt5_hf.tokenizer.tokenizer import MyT5Tokenizer, save_tokenizer

if TYPE_CHECKING:
    from myt5_hf.model.untied_t5 import T5ForConditionalGeneration


def create_model(
    size: str,
    byte_maps: PathLike | Codec | None = None,
    **config: object,
) -> "T5ForConditionalGeneration":
    """Creates an untrained model.

    Args:
        size: `tiny`, `mini`, or one of ByT5's sizes: `small`, `base` or `large`.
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


def create_config(size: str, codec: Codec | None = None, **overrides: object) -> T5Config:
    """The config of a T5 v1.1 over bytes. With `codec`, it records that inventory."""
    if size not in SIZES:
        raise MyT5Error(f"there is no size {size!r}; the sizes are {', '.join(SIZES)}")
    settings = {
        **SIZES[size]._asdict(),
        "vocab_size": VOCAB_SIZE,
        "feed_forward_proj": "gated-gelu",
        "decoder_start_token_id": PAD_ID,
        "tie_word_embeddings": False,
        "architectures": ["T5ForConditionalGeneration"],
        **overrides,
    }
    config = T5Config(**settings)
    config.tie_word_embeddings = False  # the constructor sets it back to True
    if codec is not None:
        record_inventory(config, codec)
    return config


def generation_config() -> GenerationConfig:
    """The generation settings of a new model."""
    return GenerationConfig(
        decoder_start_token_id=PAD_ID,
        pad_token_id=PAD_ID,
        eos_token_id=EOS_ID,
        max_length=GENERATION_MAX_LENGTH,
    )


def tokenizer_for(codec: Codec) -> MyT5Tokenizer | ByT5Tokenizer:
    """A tokenizer for an inventory.

    Plain UTF-8 gets ByT5's own, so that the baseline is an ordinary ByT5 checkpoint.
    """
    if codec.maps.name == "utf8":
        return ByT5Tokenizer()
    return MyT5Tokenizer(codec)


def save_untrained(folder: Path, size: str, codec: Codec, seed: int) -> None:
    """Writes a checkpoint with random weights."""
    import torch

    torch.manual_seed(seed)
    model = create_model(size, codec)
    with quiet_transformers():
        model.save_pretrained(folder)
    save_tokenizer(tokenizer_for(codec), folder)


def save_without_weights(folder: Path, size: str, codec: Codec) -> None:
    """Writes only a checkpoint's settings and tokenizer."""
    create_config(size, codec).save_pretrained(folder)
    generation_config().save_pretrained(folder)
    save_tokenizer(tokenizer_for(codec), folder)
