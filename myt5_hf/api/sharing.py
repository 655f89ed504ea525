"""`pull`, `push` and `export`, which move a model between folders, formats and the Hub."""

import os
from pathlib import Path

from myt5_hf.api.results import ExportResult, PushResult
from myt5_hf.errors import MyT5Error, require
from myt5_hf.files.outputs import check_writable
from myt5_hf.hub.locations import hub_options
from myt5_hf.jobs.sharing import Export, Pull, Push
from myt5_hf.settings import job


@job(Pull)
def pull(settings: Pull) -> Path:
    """Downloads a checkpoint into a plain folder, as `myt5 pull` does, and returns that folder.

    Example:
        >>> myt5_hf.pull("myt5-mini", "mini").name
        'mini'
    """
    from myt5_hf.publishing import pulling

    folder = Path(settings.output) if settings.output else None
    hub = hub_options(dict(settings.hub or {}))
    return pulling.pull(settings.name, folder, settings.tokenizer_only, settings.force, **hub)


@job(Push)
def push(settings: Push) -> PushResult:
    """Uploads a checkpoint's weights, tokenizer, settings and card in one commit, as `myt5 push` does.

    Example:
        >>> "model.safetensors" in myt5_hf.push("tuned", "you/my-model", dry_run=True).files
        True
    """
    from myt5_hf.publishing import pushing

    folder = Path(settings.folder)
    return PushResult(pushing.push(folder, settings.repo, settings.private, settings.dry_run, settings.token))


@job(Export)
def export(settings: Export) -> ExportResult:
    """Converts a checkpoint for CTranslate2 or ONNX Runtime, which need no torch, as `myt5 export` does.

    Example:
        >>> myt5_hf.export("tuned", "served", check=["one", "two"]).check.changed
        0
    """
    from myt5_hf.api.generating import inputs_in
    from myt5_hf.api.models import open_checkpoint
    from myt5_hf.data.in_memory import texts_of
    from myt5_hf.decoding.input_prefixes import language_prefixer

    check = settings.check
    if settings.runtime and settings.format != "onnx":
        raise MyT5Error("--runtime is for the page of an ONNX export; pass --format onnx too")
    for_checking = ["sacrebleu", "onnxruntime"] if settings.format == "onnx" else ["sacrebleu"]
    require("torch", settings.format, *([] if check is None else for_checking))
    check_writable(settings.output, settings.force)
    checkpoint = open_checkpoint(settings.model, settings.hub)

    texts = None
    if check is not None:
        prefixed = language_prefixer(checkpoint, settings.target_language)
        inputs = (
            inputs_in(check, checkpoint, settings)
            if isinstance(check, (str, os.PathLike))
            else texts_of(check, "check")
        )
        texts = list(map(prefixed, inputs))
        if not texts:
            raise MyT5Error(f"{check} has no inputs")

    from myt5_hf.publishing.export import export as write_export

    runtime = Path(settings.runtime) if settings.runtime else None
    folder = Path(settings.output)
    return ExportResult(
        write_export(checkpoint, folder, settings.dtype, settings.force, texts, format=settings.format, runtime=runtime)
    )
