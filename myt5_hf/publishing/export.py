"""Writes a checkpoint as a folder that CTranslate2 runs. `decoding/exported.py` loads such a folder.

Beside CTranslate2's own files it holds all that a checkpoint does: our record, the tokenizer with its
inventory, the generation config, the results and a card.
"""

from __future__ import annotations

import os
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from ctranslate2.converters import Converter
from ctranslate2.converters.transformers import T5Loader

from myt5_hf.decoding.exported import EXPORT_FORMAT_VERSION, ExportedModel
from myt5_hf.decoding.generation import generate
from myt5_hf.decoding.settings import completed_settings
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import write_json
from myt5_hf.files.recipes import without_paths
from myt5_hf.files.records import RESULTS_FILE, Record, read_json
from myt5_hf.model.adapters import require_plain
from myt5_hf.model.checkpoint import (
    CONFIG_FILE,
    EXPORTED_FILES,
    RECORD_KEY,
    Checkpoint,
    read_record,
    record_base_model,
    record_inventory,
    update_record,
)
from myt5_hf.model.loading import load_tokenizer, load_torch_model
from myt5_hf.publishing.cards import replace_with_another_model, write_card
from myt5_hf.tokenizer.plain import codec_of
from myt5_hf.tokenizer.tokenizer import save_tokenizer

if TYPE_CHECKING:
    from ctranslate2.specs import TransformerSpec
    from transformers import PreTrainedModel, PreTrainedTokenizerBase

# Our names for number types, and those of CTranslate2's converter.
DTYPES = {"fp32": "float32", "bf16": "bfloat16", "int8": "int8"}


def export(
    checkpoint: Checkpoint,
    folder: Path,
    dtype: str = "fp32",
    force: bool = False,
    check: list[str] | None = None,
) -> Record:
    """Exports the checkpoint into `folder`, and returns the `export` entry of the new record.

    `check` are inputs on which to compare the export with the torch model in fp32.
    """
    if folder.exists() and os.path.isdir(checkpoint.name) and folder.samefile(checkpoint.name):
        raise MyT5Error(f"exporting into {folder} would replace the model itself; give another folder")
    checkpoint.require_torch_weights("exporting")
    model = require_plain(load_torch_model(checkpoint, dtype="float32"), "exporting")
    tokenizer = load_tokenizer(checkpoint)

    if codec := codec_of(tokenizer):
        record_inventory(model.config, codec)
    if checkpoint.hub_name:
        record_base_model(model.config, checkpoint)
    entry: Record = {
        "format_version": EXPORT_FORMAT_VERSION,
        "format": "ctranslate2",
        "dtype": dtype,
        "source": without_paths(checkpoint.name, "model"),
    }
    update_record(model.config, export=entry)

    with replace_with_another_model(folder, force) as staged:
        config = model.config.to_diff_dict() | {RECORD_KEY: read_record(model.config)}
        # Both configs share one file, as CTranslate2 ignores the keys that it does not know.
        config |= _convert(model, tokenizer, dtype, staged)
        write_json(staged / CONFIG_FILE, config)
        model.generation_config.save_pretrained(staged)
        save_tokenizer(tokenizer, staged)
        if results := checkpoint.json(RESULTS_FILE):
            write_json(staged / RESULTS_FILE, results)

        if check:
            # The converter has rounded the weights in place, so they are loaded again.
            model = load_torch_model(checkpoint, dtype="float32")
            exported = ExportedModel(Checkpoint(staged))
            config[RECORD_KEY]["export"]["check"] = _compare(model, exported, tokenizer, check)
            write_json(staged / CONFIG_FILE, config, force=True)
        write_card(staged, folder.resolve().name)
    return config[RECORD_KEY]["export"]


def _convert(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerBase,
    dtype: str,
    folder: Path,
) -> Record:
    """Writes CTranslate2's weights and vocabulary into the folder, and returns its config."""
    # The converter deletes the folder that it is given, so it gets one of its own.
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        _Converter(model, tokenizer).convert(scratch, quantization=DTYPES[dtype], force=True)
        for name in EXPORTED_FILES:
            Path(scratch, name).rename(folder / name)
        return read_json(Path(scratch, CONFIG_FILE))


def _compare(
    model: PreTrainedModel,
    exported: ExportedModel,
    tokenizer: PreTrainedTokenizerBase,
    texts: list[str],
) -> Record:
    """Counts the outputs that the export changes, and gives its chrF against the model's outputs."""
    import sacrebleu

    settings = completed_settings(
        model, {"progress": True, "warn": False, "add_language_prefix": False, "only_change": ()}, False
    )
    expected = generate(model, tokenizer, texts, **settings)
    found = generate(exported, tokenizer, texts, **settings)
    changed = sum(one != other for one, other in zip(expected, found, strict=True))
    chrf = 100.0  # even for empty outputs, which chrF gives 0
    if changed:
        chrf = sacrebleu.corpus_chrf(found, [expected]).score
    return {"inputs": len(texts), "changed": changed, "chrf": chrf}


class _Converter(Converter):
    """Converts the model as `load_model` made it, with its own head and with any adapter merged."""

    def __init__(self, model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase) -> None:
        self.model = model
        self.tokenizer = tokenizer

    def _load(self) -> TransformerSpec:
        config = self.model.config
        # Older converters read the output scaling from this switch, which transformers 5 no longer
        # keeps in step with it.
        config.tie_word_embeddings = getattr(config, "scale_decoder_outputs", False)
        with torch.no_grad():
            spec = _Loader()(self.model, self.tokenizer)
        spec.config.layer_norm_epsilon = config.layer_norm_epsilon
        return spec


class _Loader(T5Loader):
    def get_vocabulary(self, model: PreTrainedModel, tokenizer: PreTrainedTokenizerBase) -> list[str]:
        """Names every id. `T5Loader` would give those that the tokenizer lacks our sentinels' names."""
        vocab_size = model.config.vocab_size
        known = min(len(tokenizer), vocab_size)
        names = tokenizer.convert_ids_to_tokens(list(range(known)))
        return [*names, *(f"<unused_{index}>" for index in range(known, vocab_size))]
