"""MYTE and MyT5 for Hugging Face.

Importing this package makes the Auto classes return our tokenizer and model. It offers the names in `__all__`,
which docs/reference.md describes. Everything in its subpackages is internal; docs/architecture.md is their map.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from myt5_hf.compat import finder
from myt5_hf.errors import MyT5Error, require
from myt5_hf.registration import register_when_imported
from myt5_hf.version import __version__ as __version__

if TYPE_CHECKING:
    from myt5_hf.api.evaluating import evaluate
    from myt5_hf.api.inventories import build_inventory
    from myt5_hf.api.models import load_model
    from myt5_hf.api.parallel_measures import bpeb, parity
    from myt5_hf.api.results import (
        Bpeb,
        Evaluation,
        ExportResult,
        FinetuningResult,
        InventorySummary,
        Parity,
        PreparedCorpus,
        PretrainingResult,
        PushResult,
        Score,
    )
    from myt5_hf.api.scores import score
    from myt5_hf.api.sharing import export, pull, push
    from myt5_hf.api.training import adapt, finetune, prepare, pretrain
    from myt5_hf.decoding.constraints import (
        BannedWordsLogitsProcessor,
        RestrictionLogitsProcessor,
        StopStringsCriteria,
        ValidCodesLogitsProcessor,
    )
    from myt5_hf.decoding.generation import generate, log_probabilities
    from myt5_hf.decoding.infill import Infilled, infill
    from myt5_hf.decoding.settings import Candidate
    from myt5_hf.model.creating import create_model
    from myt5_hf.pretraining.collators import PrefixLMCollator, SpanCorruptionCollator
    from myt5_hf.tokenizer.streaming import MyT5IteratorStreamer, MyT5Streamer
    from myt5_hf.tokenizer.tokenizer import MyT5Tokenizer

__all__ = [
    "BannedWordsLogitsProcessor",
    "Bpeb",
    "Candidate",
    "Evaluation",
    "ExportResult",
    "FinetuningResult",
    "Infilled",
    "InventorySummary",
    "MyT5Error",
    "MyT5IteratorStreamer",
    "MyT5Streamer",
    "MyT5Tokenizer",
    "Parity",
    "PrefixLMCollator",
    "PreparedCorpus",
    "PretrainingResult",
    "PushResult",
    "RestrictionLogitsProcessor",
    "Score",
    "SpanCorruptionCollator",
    "StopStringsCriteria",
    "ValidCodesLogitsProcessor",
    "adapt",
    "bpeb",
    "build_inventory",
    "create_model",
    "evaluate",
    "export",
    "finetune",
    "generate",
    "infill",
    "load_model",
    "log_probabilities",
    "parity",
    "prepare",
    "pretrain",
    "pull",
    "push",
    "score",
]

# Each name is imported on first use, because transformers and torch take seconds to import.
_EXPORTS_WITHOUT_TORCH = {
    "api.evaluating": ("evaluate",),
    "api.inventories": ("build_inventory",),
    "api.models": ("load_model",),
    "api.parallel_measures": ("bpeb", "parity"),
    "api.results": (
        "Bpeb",
        "Evaluation",
        "ExportResult",
        "FinetuningResult",
        "InventorySummary",
        "Parity",
        "PreparedCorpus",
        "PretrainingResult",
        "PushResult",
        "Score",
    ),
    "api.scores": ("score",),
    "api.sharing": ("export", "pull", "push"),
    "api.training": ("adapt", "finetune", "prepare", "pretrain"),
    "decoding.settings": ("Candidate",),
    "decoding.generation": ("generate", "log_probabilities"),
    "tokenizer.streaming": ("MyT5IteratorStreamer", "MyT5Streamer"),
    "tokenizer.tokenizer": ("MyT5Tokenizer",),
}
_EXPORTS_WITH_TORCH = {
    "decoding.constraints": (
        "BannedWordsLogitsProcessor",
        "RestrictionLogitsProcessor",
        "StopStringsCriteria",
        "ValidCodesLogitsProcessor",
    ),
    "decoding.infill": ("Infilled", "infill"),
    "model.creating": ("create_model",),
    "pretraining.collators": ("PrefixLMCollator", "SpanCorruptionCollator"),
}


def __getattr__(name: str) -> Any:
    for module, names in (_EXPORTS_WITHOUT_TORCH | _EXPORTS_WITH_TORCH).items():
        if name in names:
            if module in _EXPORTS_WITH_TORCH:
                require("torch")
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


finder.install()
register_when_imported()
