"""MYTE and MyT5 for Hugging Face. Importing this package makes the Auto classes return our tokenizer and model."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from myt5_hf.compat import finder
from myt5_hf.errors import MyT5Error
from myt5_hf.registration import register_when_imported
from myt5_hf.version import __version__ as __version__

if TYPE_CHECKING:
    from myt5_hf.api.inventories import build_inventory
    from myt5_hf.api.models import load_model
    from myt5_hf.api.parallel_measures import bpeb, parity
    from myt5_hf.api.results import (
        Bpeb,
        Evaluation,
        FinetuningResult,
        InventorySummary,
        Parity,
        PretrainingResult,
        Score,
    )
    from myt5_hf.api.scores import evaluate, score
    from myt5_hf.api.training import adapt, finetune, pretrain
    from myt5_hf.decoding.constraints import BannedWordsLogitsProcessor, StopStringsCriteria, ValidCodesLogitsProcessor
    from myt5_hf.decoding.settings import Candidate
    from myt5_hf.decoding.texts import generate
    from myt5_hf.model.creating import create_model
    from myt5_hf.pretraining.collators import PrefixLMCollator, SpanCorruptionCollator
    from myt5_hf.tokenizer.streaming import MyT5IteratorStreamer, MyT5Streamer
    from myt5_hf.tokenizer.tokenizer import MyT5Tokenizer

__all__ = [
    "BannedWordsLogitsProcessor",
    "Bpeb",
    "Candidate",
    "Evaluation",
    "FinetuningResult",
    "InventorySummary",
    "MyT5Error",
    "MyT5IteratorStreamer",
    "MyT5Streamer",
    "MyT5Tokenizer",
    "Parity",
    "PrefixLMCollator",
    "PretrainingResult",
    "Score",
    "SpanCorruptionCollator",
    "StopStringsCriteria",
    "ValidCodesLogitsProcessor",
    "adapt",
    "bpeb",
    "build_inventory",
    "create_model",
    "evaluate",
    "finetune",
    "generate",
    "load_model",
    "parity",
    "pretrain",
    "score",
]

# Exported lazily, because transformers and torch take seconds to import.
_MODULE_OF = {
    "BannedWordsLogitsProcessor": "decoding.constraints",
    "Candidate": "decoding.settings",
    "StopStringsCriteria": "decoding.constraints",
    "MyT5IteratorStreamer": "tokenizer.streaming",
    "MyT5Streamer": "tokenizer.streaming",
    "MyT5Tokenizer": "tokenizer.tokenizer",
    "PrefixLMCollator": "pretraining.collators",
    "SpanCorruptionCollator": "pretraining.collators",
    "ValidCodesLogitsProcessor": "decoding.constraints",
    "create_model": "model.creating",
    "generate": "decoding.texts",
    "load_model": "api.models",
    "adapt": "api.training",
    "finetune": "api.training",
    "pretrain": "api.training",
    "evaluate": "api.scores",
    "score": "api.scores",
    "parity": "api.parallel_measures",
    "bpeb": "api.parallel_measures",
    "build_inventory": "api.inventories",
    "Bpeb": "api.results",
    "Evaluation": "api.results",
    "FinetuningResult": "api.results",
    "InventorySummary": "api.results",
    "Parity": "api.results",
    "PretrainingResult": "api.results",
    "Score": "api.results",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = _MODULE_OF[name]
    if not module.startswith(("api.", "tokenizer.", "decoding.settings", "decoding.texts")):
        import_module("myt5_hf.errors").require("torch")
    return getattr(import_module(f"{__name__}.{module}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


finder.install()
register_when_imported()
