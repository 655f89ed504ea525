"""`parity` and `bpeb`, which compare languages on parallel text."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from myt5_hf.api.arguments import HubArguments, check_positive, names_of
from myt5_hf.api.results import Bpeb, Parity
from myt5_hf.codec.codec import load_codec
from myt5_hf.codec.unicode_form import FormChoice
from myt5_hf.data.in_memory import ParallelText, parallel_files
from myt5_hf.data.parallel import read_with_reference
from myt5_hf.errors import MyT5Error
from myt5_hf.files.streams import PathLike
from myt5_hf.files.table import Quotes
from myt5_hf.resources import cache_folder
from myt5_hf.scoring.parity import measure_parity

if TYPE_CHECKING:
    from transformers import PreTrainedModel, PreTrainedTokenizerBase


def parity(
    data: ParallelText,
    *,
    byte_maps: PathLike | None = None,
    reference: str | None = None,
    languages: Sequence[str] | None = None,
    compare: Sequence[str] = (),
    split: str = "devtest",
    encoding: str | None = None,
    quotes: Quotes = "auto",
) -> Parity:
    """Measures each language's length and its ratio to English's, as `myt5 parity` does. It needs no torch.

    Args:
        data: FLORES-200 or other parallel files; a dict with a list of sentences for each language; or rows or a
            `Dataset` with one column per language.
        byte_maps: The inventory: a file, checkpoint or name. None is the bundled one.
        reference: The language that the others are measured against. None is English.
        languages: Use only these languages.
        compare: Subword tokenizers to measure too: `tokenizer.json` files or Hub names.
        split: The split to read, if the data has several.
        encoding: The character encoding of the files, if it is not UTF-8 or UTF-16.
        quotes: Whether quotes in a table enclose cells (`spreadsheet`) or are `text`.

    Example:
        >>> hindi = myt5_hf.parity({"en": ["Good morning"], "hi": ["सुप्रभात"]}).languages["hi"]
        >>> hindi["utf8"].parity, hindi["myte"].length < hindi["utf8"].length
        (2.0, True)
    """
    codec = load_codec(byte_maps)
    with parallel_files(data) as path:
        sentences, reference = read_with_reference(
            os.fspath(path), split, names_of(languages), encoding, reference, quotes=quotes
        )
    tokenizers = [str(name) for name in names_of(compare) or ()]
    return Parity(measure_parity(sentences, codec, reference, tokenizers))


def bpeb(
    model: PathLike | PreTrainedModel,
    data: ParallelText,
    *,
    tokenizer: PreTrainedTokenizerBase | None = None,
    reference: str | None = None,
    languages: Sequence[str] | None = None,
    unit: Literal["bits", "nats"] = "bits",
    limit: int | None = None,
    encoder_text: str | None = None,
    split: str = "devtest",
    encoding: str | None = None,
    quotes: Quotes = "auto",
    normalise: FormChoice | None = None,
    batch_size: int = 64,
    batch_tokens: int = 2048,
    cache: PathLike | bool = True,
    device: str | None = None,
    dtype: str | None = None,
    compile: bool = False,
    hub: HubArguments | None = None,
) -> Bpeb:
    """Measures bits per English byte, a loss that is comparable across languages and encodings, as `myt5 bpeb` does.

    Args:
        model: A MyT5 or ByT5 checkpoint's folder or Hub name, or a loaded model.
        data: As for `parity`.
        tokenizer: The model's tokenizer. It is needed only with a loaded model.
        reference: The loss is divided by the number of UTF-8 bytes in this language. None is English.
        languages: Use only these languages.
        unit: The unit of the loss. The paper uses nats.
        limit: Use only this many sentences, from the start.
        encoder_text: What the encoder reads. None is a space, or nothing for a prefix LM.
        split: The split to read, if the data has several.
        encoding: The character encoding of the files, if it is not UTF-8 or UTF-16.
        quotes: Whether quotes in a table enclose cells (`spreadsheet`) or are `text`.
        normalise: Convert the text to `nfc` or `nfd`; `none` converts nothing. None follows the checkpoint.
        batch_size: The maximum number of sentences per batch.
        batch_tokens: The maximum number of tokens per batch.
        cache: The folder in which finished languages are cached. True uses the default folder, and False no cache.
        device: The device to run on. None uses the GPU if there is one.
        dtype: The data type to compute in: `auto`, `bf16`, `fp16`, or by default `fp32`.
        compile: Use `torch.compile`.
        hub: The revision, token and cache folder for the Hub.

    Example:
        >>> result = myt5_hf.bpeb("myt5-small", {"en": ["Good morning"], "hi": ["सुप्रभात"]})
        >>> list(result.languages), result.mean > 0
        (['en', 'hi'], True)
    """
    from myt5_hf.api.models import open_checkpoint, ready

    check_positive(limit=limit, batch_size=batch_size, batch_tokens=batch_tokens)
    if unit not in ("bits", "nats"):
        raise MyT5Error(f"unit must be bits or nats, not {unit!r}")
    with parallel_files(data) as path:
        read, reference = read_with_reference(
            os.fspath(path), split, names_of(languages), encoding, reference, quotes=quotes
        )
    if isinstance(model, (str, os.PathLike)):
        model = open_checkpoint(model, hub).require_torch_weights("this command")
    elif not hasattr(model, "get_encoder"):
        raise MyT5Error("BPEB needs a PyTorch model, not an export; give the model that was exported")

    # These are imported only now, so that a mistake is reported before torch loads.
    from myt5_hf.scoring.bpeb import measure_bpeb
    from myt5_hf.tokenizer.plain import require_codec

    sentences = {language: read[language][:limit] for language in names_of(languages) or read}
    with ready(model, tokenizer, "fp32", device, dtype, compile) as (loaded, tokenizer):
        figures = measure_bpeb(
            loaded,
            require_codec(tokenizer),
            sentences,
            english=read[reference][:limit],
            unit=unit,
            encoder_text=encoder_text,
            cache=_bpeb_cache(cache),
            normalise=normalise,
            batch_size=batch_size,
            batch_tokens=batch_tokens,
        )
    return Bpeb(figures)


def _bpeb_cache(cache: PathLike | bool) -> Path | None:
    if cache is True:
        return cache_folder("bpeb")
    if not cache:
        return None
    return Path(cache)
