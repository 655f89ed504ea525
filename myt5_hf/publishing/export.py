"""Writes a checkpoint as a folder that CTranslate2 runs."""

import os
import tempfile
from pathlib import Path
from typing import Any

import torch
from ctranslate2.converters import Converter
from ctranslate2.converters.transformers import T5Loader

from myt5_hf.decoding.exported import EXPORT_FORMAT_VERSION, ExportedModel
from myt5_hf.decoding.settings import GenerationSettings, stored_length
from myt5_hf.decoding.texts import generate, stored_settings
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import write_json
from myt5_hf.files.recipes import without_paths
from myt5_hf.files.records import RESULTS_FILE, read_json
from myt5_hf.model.adapters import require_plain
from myt5_hf.model.checkpoint import (
    CONFIG_FILE,
    EXPORTED_FILES,
    RECORD_KEY,
    Checkpoint,
    read_record,
    record_inventory,
    update_record,
)
from myt5_hf.model.loading import load_tokenizer, load_torch_model
from myt5_hf.publishing.cards import replace_with_another_model, write_card
from myt5_hf.tokenizer.plain import codec_of
from myt5_hf.tokenizer.tokenizer import save_tokenizer

DTYPES = {"fp32": "float32", "bf16": "bfloat16", "int8": "int8"}


class _Loader(T5Loader):
    def get_vocabulary(self, model: Any, tokenizer: Any) -> list[str]:
        """Its own names for the ids that the tokenizer lacks would be those of our sentinels."""
        known = min(len(tokenizer), model.config.vocab_size)
        unused = (f"<unused_{index}>" for index in range(known, model.config.vocab_size))
        return [*tokenizer.convert_ids_to_tokens(list(range(known))), *unused]


class _Converter(Converter):
    """Takes the model as `load_model` made it, with its own head and any adapter merged."""

    def __init__(self, model: Any, tokenizer: Any) -> None:
        self.model, self.tokenizer = model, tokenizer

    def _load(self) -> Any:
        config = self.model.config
        # Older converters read the scaling from this switch, which transformers 5 no longer keeps true to it.
        config.tie_word_embeddings = getattr(config, "scale_decoder_outputs", False)
        with torch.no_grad():
            spec = _Loader()(self.model, self.tokenizer)
        spec.config.layer_norm_epsilon = config.layer_norm_epsilon
        return spec


def export(
    checkpoint: Checkpoint, folder: Path, dtype: str = "fp32", force: bool = False, check: list[str] | None = None
) -> dict[str, Any]:
    """`check` are inputs on which to compare the export with the model in fp32. Returns the export's record."""
    if folder.exists() and os.path.isdir(checkpoint.name) and folder.samefile(checkpoint.name):
        raise MyT5Error(f"exporting into {folder} would replace the model itself; give another folder")
    model = require_plain(load_torch_model(checkpoint.require_torch_weights("exporting"), dtype="float32"), "exporting")
    tokenizer = load_tokenizer(checkpoint)
    if codec := codec_of(tokenizer):
        record_inventory(model.config, codec)
    entry: dict[str, Any] = {"format_version": EXPORT_FORMAT_VERSION, "format": "ctranslate2", "dtype": dtype}
    update_record(model.config, export=entry | {"source": without_paths(checkpoint.name, "model")})
    with replace_with_another_model(folder, force) as staged:
        config = model.config.to_diff_dict() | {RECORD_KEY: read_record(model.config)}
        with tempfile.TemporaryDirectory(dir=staged) as scratch:
            _Converter(model, tokenizer).convert(scratch, quantization=DTYPES[dtype], force=True)
            config |= read_json(Path(scratch, CONFIG_FILE))  # CTranslate2 passes over the keys that it does not know
            for name in EXPORTED_FILES:
                Path(scratch, name).rename(staged / name)
        write_json(staged / CONFIG_FILE, config)
        model.generation_config.save_pretrained(staged)
        save_tokenizer(tokenizer, staged)
        if results := checkpoint.json(RESULTS_FILE):
            write_json(staged / RESULTS_FILE, results)
        if check:
            model = load_torch_model(checkpoint, dtype="float32")  # the converter rounds the weights in place
            config[RECORD_KEY]["export"]["check"] = _compare(model, ExportedModel(Checkpoint(staged)), tokenizer, check)
            write_json(staged / CONFIG_FILE, config, force=True)
        write_card(staged, folder.resolve().name)
    return config[RECORD_KEY]["export"]


def _compare(model: Any, exported: Any, tokenizer: Any, texts: list[str]) -> dict[str, Any]:
    import sacrebleu

    length = stored_length(stored_settings(model)) or GenerationSettings.max_new_tokens
    expected, found = (
        generate(one, tokenizer, texts, progress=True, max_new_tokens=length) for one in (model, exported)
    )
    changed = sum(one != other for one, other in zip(expected, found, strict=True))
    return {
        "inputs": len(texts),
        "changed": changed,
        "chrf": sacrebleu.corpus_chrf(found, [expected]).score if changed else 100.0,
    }
