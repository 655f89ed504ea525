"""Writes a checkpoint as a folder that runs without torch: for CTranslate2, or for ONNX Runtime and the browser.

Beside its format's own files it holds all that a checkpoint does: our record, the tokenizer with the rules that it
uses, the generation config, the results and a card.
"""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

from myt5_hf.codec.codec import Codec
from myt5_hf.decoding.exported import EXPORT_FORMAT_VERSION
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import write_json
from myt5_hf.files.recipes import without_paths
from myt5_hf.files.records import RESULTS_FILE, Record
from myt5_hf.model.adapters import require_plain
from myt5_hf.model.checkpoint import (
    CONFIG_FILE,
    RECORD_KEY,
    Checkpoint,
    read_record,
    record_base_model,
    record_inventory,
    update_record,
)
from myt5_hf.model.loading import load_tokenizer, load_torch_model
from myt5_hf.publishing.cards import replace_with_another_model, write_card
from myt5_hf.tokenizer.plain import codec_of, is_spelling
from myt5_hf.tokenizer.tokenizer import save_tokenizer

if TYPE_CHECKING:
    from transformers import PreTrainedModel, PreTrainedTokenizerBase

# Our names for number types, and those of CTranslate2's converter.
DTYPES = {"fp32": "float32", "bf16": "bfloat16", "int8": "int8"}


class _Format(Protocol):
    def write(self, model: PreTrainedModel, folder: Path) -> Record:
        """Writes the format's files, and returns the entries that the config needs. It may change the weights."""

    def outputs(self, model: PreTrainedModel, folder: Path, texts: list[str]) -> tuple[list[str], list[str]]:
        """The torch model's outputs, and those of the export in the folder."""


def export(
    checkpoint: Checkpoint,
    folder: Path,
    dtype: str = "fp32",
    force: bool = False,
    check: list[str] | None = None,
    *,
    format: str = "ctranslate2",
    runtime: Path | None = None,
) -> Record:
    """Exports the checkpoint into `folder`, and returns the `export` entry of the new record.

    `check` are inputs on which to compare the export with the torch model in fp32.
    """
    if folder.exists() and os.path.isdir(checkpoint.name) and folder.samefile(checkpoint.name):
        raise MyT5Error(f"exporting into {folder} would replace the model itself; give another folder")
    checkpoint.require_torch_weights("exporting")
    tokenizer = load_tokenizer(checkpoint)
    writer = _format(format, checkpoint, tokenizer, dtype, runtime)
    model = require_plain(load_torch_model(checkpoint, dtype="float32"), "exporting")

    if is_spelling(tokenizer):
        tokenizer.codec = Codec(tokenizer.codec.maps.without_codes())
    if codec := codec_of(tokenizer):
        record_inventory(model.config, codec)
    if checkpoint.hub_name:
        record_base_model(model.config, checkpoint)
    entry: Record = {
        "format_version": EXPORT_FORMAT_VERSION,
        "format": format,
        "dtype": dtype,
        "source": without_paths(checkpoint.name, "model"),
    }
    update_record(model.config, export=entry)

    with replace_with_another_model(folder, force) as staged:
        save_tokenizer(tokenizer, staged)
        model.generation_config.save_pretrained(staged)
        config = model.config.to_diff_dict() | {RECORD_KEY: read_record(model.config)}
        config |= writer.write(model, staged)
        write_json(staged / CONFIG_FILE, config)
        if results := checkpoint.json(RESULTS_FILE):
            write_json(staged / RESULTS_FILE, results)

        if check:
            model = load_torch_model(checkpoint, dtype="float32")  # writing may have changed the weights
            config[RECORD_KEY]["export"]["check"] = _compare(*writer.outputs(model, staged, check))
            write_json(staged / CONFIG_FILE, config, force=True)
        write_card(staged, folder.resolve().name)
    return config[RECORD_KEY]["export"]


def _format(
    name: str, checkpoint: Checkpoint, tokenizer: PreTrainedTokenizerBase, dtype: str, runtime: Path | None
) -> _Format:
    if name == "onnx":
        from myt5_hf.publishing.onnx_export import OnnxFormat

        return OnnxFormat(checkpoint, tokenizer, dtype, runtime)
    if name == "ctranslate2":
        from myt5_hf.publishing.ctranslate2_export import CTranslate2Format

        return CTranslate2Format(tokenizer, DTYPES[dtype])
    raise MyT5Error(f"the format must be ctranslate2 or onnx, not {name!r}")


def _compare(expected: list[str], found: list[str]) -> Record:
    """Counts the outputs that the export changes, and gives its chrF against the model's outputs."""
    import sacrebleu

    changed = sum(one != other for one, other in zip(expected, found, strict=True))
    chrf = 100.0  # even for empty outputs, which chrF gives 0
    if changed:
        chrf = sacrebleu.corpus_chrf(found, [expected]).score
    return {"inputs": len(expected), "changed": changed, "chrf": chrf}
