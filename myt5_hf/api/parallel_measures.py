"""`parity` and `bpeb`, which compare languages on parallel text."""

from __future__ import annotations

import os
from pathlib import Path

from myt5_hf.api.results import Bpeb, Parity
from myt5_hf.codec.codec import load_codec
from myt5_hf.data.in_memory import parallel_files
from myt5_hf.data.parallel import read_with_reference
from myt5_hf.errors import MyT5Error
from myt5_hf.files.streams import PathLike
from myt5_hf.jobs.measuring import MeasureBpeb, MeasureParity
from myt5_hf.resources import cache_folder
from myt5_hf.scoring.parity import measure_parity
from myt5_hf.settings import job


@job(MeasureParity)
def parity(settings: MeasureParity) -> Parity:
    """Measures each language's length and its ratio to English's, as `myt5 parity` does. It needs no torch.

    Example:
        >>> hindi = myt5_hf.parity({"en": ["Good morning"], "hi": ["सुप्रभात"]}).languages["hi"]
        >>> hindi["utf8"].parity, hindi["myte"].length < hindi["utf8"].length
        (2.0, True)
    """
    codec = load_codec(settings.byte_maps)
    sentences, reference = _read(settings)
    compared = [settings.compare] if isinstance(settings.compare, str) else settings.compare or ()
    return Parity(measure_parity(sentences, codec, reference, [str(name) for name in compared]))


@job(MeasureBpeb)
def bpeb(settings: MeasureBpeb) -> Bpeb:
    """Measures bits per English byte, a loss that is comparable across languages and encodings, as `myt5 bpeb` does.

    Example:
        >>> result = myt5_hf.bpeb("myt5-small", {"en": ["Good morning"], "hi": ["सुप्रभात"]})
        >>> list(result.languages), result.mean > 0
        (['en', 'hi'], True)
    """
    from myt5_hf.api.models import open_checkpoint, ready

    read, reference = _read(settings)
    model = settings.model
    if isinstance(model, (str, os.PathLike)):
        model = open_checkpoint(model, settings.hub).require_torch_weights("this command")
    elif not hasattr(model, "get_encoder"):
        raise MyT5Error("BPEB needs a PyTorch model, not an export; give the model that was exported")

    # These are imported only now, so that a mistake is reported before torch loads.
    from myt5_hf.scoring.bpeb import measure_bpeb
    from myt5_hf.tokenizer.plain import require_codec

    sentences = {language: read[language][: settings.limit] for language in settings.languages or read}
    runtime = (settings.device, settings.dtype, settings.compile)
    with ready(model, settings.tokenizer, "fp32", *runtime) as (loaded, tokenizer):
        figures = measure_bpeb(
            loaded,
            require_codec(tokenizer),
            sentences,
            english=read[reference][: settings.limit],
            unit=settings.unit,
            encoder_text=settings.encoder_text,
            cache=_bpeb_cache(settings.cache),
            normalise=settings.normalise,
            batch_size=settings.batch_size,
            batch_tokens=settings.batch_tokens,
        )
    return Bpeb(figures)


def _read(settings: MeasureParity | MeasureBpeb) -> tuple[dict[str, list[str]], str]:
    languages = None if settings.languages is None else list(settings.languages)
    with parallel_files(settings.data) as path:
        return read_with_reference(
            os.fspath(path), settings.split, languages, settings.encoding, settings.reference, quotes=settings.quotes
        )


def _bpeb_cache(cache: PathLike | bool) -> Path | None:
    if cache is True:
        return cache_folder("bpeb")
    if not cache:
        return None
    return Path(cache)
