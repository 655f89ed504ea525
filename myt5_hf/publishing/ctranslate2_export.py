"""The files of an export for CTranslate2, which `decoding/exported.py` loads."""

from __future__ import annotations

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import torch
from ctranslate2.converters import Converter
from ctranslate2.converters.transformers import T5Loader

from myt5_hf.decoding.exported import ExportedModel
from myt5_hf.decoding.generation import generate
from myt5_hf.decoding.settings import completed_settings
from myt5_hf.files.records import Record, read_json
from myt5_hf.model.checkpoint import (
    CONFIG_FILE,
    EXPORTED_FILES,
    Checkpoint,
)

if TYPE_CHECKING:
    from ctranslate2.specs import TransformerSpec
    from transformers import PreTrainedModel, PreTrainedTokenizerBase


@dataclass(frozen=True)
class CTranslate2Format:
    """Writes and checks an export for CTranslate2."""

    tokenizer: PreTrainedTokenizerBase
    quantization: str

    def write(self, model: PreTrainedModel, folder: Path) -> Record:
        """Writes the weights and the vocabulary, and returns CTranslate2's config. It rounds the model's weights.

        Both configs can share one file, as CTranslate2 ignores the keys that it does not know.
        """
        # The converter deletes the folder that it is given, so it gets one of its own.
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            _Converter(model, self.tokenizer).convert(scratch, quantization=self.quantization, force=True)
            for name in EXPORTED_FILES:
                Path(scratch, name).rename(folder / name)
            return read_json(Path(scratch, CONFIG_FILE))

    def outputs(self, model: PreTrainedModel, folder: Path, texts: list[str]) -> tuple[list[str], list[str]]:
        """What `generate` gives with the torch model, and with the export."""
        settings = completed_settings(
            model, {"progress": True, "warn": False, "add_language_prefix": False, "only_change": ()}, False
        )
        expected = generate(model, self.tokenizer, texts, **settings)
        return expected, generate(ExportedModel(Checkpoint(folder)), self.tokenizer, texts, **settings)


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
