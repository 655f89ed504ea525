"""Moves a checkpoint to another inventory: its recipe, and validation beside the parent."""

import re
import warnings
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise
from statistics import fmean
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from myt5_hf.codec.codec import Codec
from myt5_hf.codec.layout import EOS_ID, IGNORED_LABEL, PAD_ID, SENTINEL_IDS
from myt5_hf.diagnostics import visible
from myt5_hf.errors import MyT5Error
from myt5_hf.files.recipes import Override, RecipeSource, expand_path, without_paths
from myt5_hf.files.records import RESULTS_FILE
from myt5_hf.model.checkpoint import Checkpoint
from myt5_hf.model.loading import load_tokenizer
from myt5_hf.model.sizes import size_of
from myt5_hf.pretraining.mixture import Mixture
from myt5_hf.pretraining.objectives import Batch, SpanCorruption, create_objective
from myt5_hf.pretraining.recipe import PretrainingRecipe, load_pretraining_recipe
from myt5_hf.tokenizer.plain import require_codec

if TYPE_CHECKING:
    from accelerate import Accelerator


def load_adaptation_recipe(
    model: str, name: RecipeSource | None, overrides: Sequence[Override] = ()
) -> PretrainingRecipe:
    """Objective and sentinels are the parent's. Without `name`, the recipe is that of its size, with the lengths that
    it was pretrained on."""
    parent = Checkpoint(expand_path(model)).require_torch_weights("adapting")
    # Google's ByT5 and the released MyT5 have no record.
    own = {
        "kind": parent.record.get("objective", "span_corruption"),
        "sentinels": parent.record.get("sentinels", "bytes"),
    }
    size, before = size_of(SimpleNamespace(**parent.config)), {}
    if name is None:
        if size is None:
            raise MyT5Error(f"{model} has none of the known shapes, so there is no recipe for it; give one as --recipe")
        name = f"adapt-{size}" if size == "tiny" else f"adapt-{'myt5' if parent.maps else 'byt5'}-{size}"
        before = parent.json(RESULTS_FILE).get("recipe", {}).get("objective", {})
    elif (kind := load_pretraining_recipe(name, overrides).objective.kind) != own["kind"]:
        warnings.warn(f"the objective is the parent's, {own['kind']}, and not the recipe's {kind}", stacklevel=1)
    fixed = {"objective": before | own, "init_from": model, "adapt": True, "model.size": None}
    recipe = load_pretraining_recipe(name, [*fixed.items(), *overrides])
    if changed := [key for key, value in own.items() if getattr(recipe.objective, key) != value]:
        raise MyT5Error(f"adapting keeps the parent's objective.{changed[0]}, which is {own[changed[0]]}")
    if "finetuning" in parent.record:
        warnings.warn(
            f"{model} is fine-tuned, and will forget its task; adapt the model that it came from", stacklevel=1
        )
    return recipe


class Parent:
    """The model before adapting, as the mark to reach."""

    def __init__(self, recipe: PretrainingRecipe, codec: Codec) -> None:
        self.recipe, name = recipe, expand_path(str(recipe.init_from))
        self.codecs = require_codec(load_tokenizer(name)), codec
        maps = self.codecs[0].maps
        if maps.fingerprint == codec.maps.fingerprint:
            raise MyT5Error(
                f"{name} has the inventory {maps.name} already; to train on, use `myt5 pretrain --init-from`"
            )
        if maps.spelled:
            warnings.warn(
                f"{name} is spelled and is validated so, but the adapted model goes back to codes", stacklevel=1
            )
        self.record = {"name": without_paths(name, "model"), "inventory": maps.name, "fingerprint": maps.fingerprint}

    def validation(self, mixture: Mixture) -> tuple[dict[str, Any], dict[str, Any], dict[str, float]]:
        """The parent's batches, the new model's, and each language's length over its length before."""
        before, after, lengths = {}, {}, {}
        for language in mixture.shares:
            if documents := mixture.held_out(language):
                before[language], after[language] = same_text_batches(documents, self.codecs, self.recipe)
                old, new = (len(codec.encode_packed(documents, 1)[0]) for codec in self.codecs)
                lengths[language] = new / old
        return before, after, lengths

    def measure(
        self, model: Any, batches: dict[str, Any], lengths: dict[str, float], accelerator: "Accelerator"
    ) -> None:
        """Call it before the weights change."""
        from myt5_hf.pretraining.steps import validate

        found = validate(model.to(accelerator.device), batches, self.recipe.run.micro_batch_size, accelerator)
        self._rows = {
            language: {
                "parent_bits_per_utf8_byte": row["bits_per_utf8_byte"],
                "shortening_pct": 100 - 100 * lengths[language],
            }
            for language, row in found["languages"].items()
        }

    def beside(self, figures: dict[str, Any]) -> dict[str, Any]:
        rows = {language: row | self._rows[language] for language, row in figures["languages"].items()}
        means = {key: fmean(row[key] for row in rows.values()) for key in next(iter(rows.values()), ())}
        return means | {"languages": rows}


def comparison_lines(figures: dict[str, Any]) -> list[str]:
    rows = figures["languages"]
    ahead = sum(row["bits_per_utf8_byte"] <= row["parent_bits_per_utf8_byte"] for row in rows.values())
    line = "  {0}: {bits_per_utf8_byte:.3f}, the parent {parent_bits_per_utf8_byte:.3f}; {shortening_pct:.0f}% shorter"
    lines = [line.format(visible(name), **row) for name, row in (*rows.items(), ("mean", figures))]
    return [*lines, f"  it has caught up with the parent in {ahead} of {len(rows)} languages"]


# Cuts fall before spaces, where codes mostly start too; in text without spaces, after this many characters.
_WORD = re.compile(r"\s*\S{1,12}|\s+")


def _pieces(documents: Sequence[str], most_bytes: int) -> Iterator[list[str]]:
    """The words of stretches that fit an example in UTF-8."""
    for document in documents:
        words, size = list[str](), 0
        for word in _WORD.findall(document):
            if words and size + len(word.encode()) > most_bytes:
                yield words
                words, size = [], 0
            words.append(word)
            size += len(word.encode())
        yield words


def _cut(words: list[str], objective: SpanCorruption, random: np.random.Generator) -> list[str]:
    """Kept and removed text by turns."""
    size = sum(len(word.encode()) for word in words)
    spans = round(size * objective.noise_density / objective.mean_span_length)
    spans = max(min(spans, len(words) // 2, len(SENTINEL_IDS[objective.sentinel_kind])), 1)
    parts = []
    for start, end in pairwise(np.linspace(0, len(words), spans + 1).astype(int).tolist()):
        removed = max(round((end - start) * objective.noise_density), 1)
        first = int(random.integers(min(start + 1, end - removed), end - removed + 1))
        parts += [first, first + removed]
    return ["".join(words[start:end]) for start, end in pairwise([0, *parts, len(words)])]


def _padded(rows: Sequence[Sequence[int]], padding: int) -> np.ndarray:
    width = max(map(len, rows))
    return np.array([[*row, *[padding] * (width - len(row))] for row in rows])


def same_text_batches(
    documents: Sequence[str], codecs: Sequence[Codec], recipe: PretrainingRecipe
) -> list[tuple[Batch, float]]:
    """For each codec, a batch and the UTF-8 bytes that one of its scored ids stands for.

    A prefix LM writes whole stretches from nothing. With span corruption, whole words are removed, and only their
    ids are scored, not the sentinels.
    """
    objective, random = create_objective(recipe.objective), np.random.default_rng(0)
    pieces = islice(filter(None, _pieces(documents, objective.example_length - 1)), recipe.run.validation_examples)
    spans = isinstance(objective, SpanCorruption) and objective
    examples = [_cut(words, spans, random) if spans else ["", "".join(words)] for words in pieces]
    sentinels = [[token] for token in SENTINEL_IDS[spans.sentinel_kind]] if spans else [[]]
    text_bytes = sum(len(part.encode()) for parts in examples for part in parts[1::2])
    found = []
    for codec in codecs:
        inputs, targets, labels = [], [], []
        for parts in map(codec.encode_ids, examples):
            marked = list(zip(parts[::2], sentinels, parts[1::2], strict=False))
            ending = parts[-1] if spans else []
            inputs.append([*(token for kept, mark, _ in marked for token in (*kept, *mark)), *ending, EOS_ID])
            targets.append([PAD_ID, *(token for _, mark, removed in marked for token in (*mark, *removed))][:-1])
            labels.append([t for _, mark, removed in marked for t in (*[IGNORED_LABEL] * len(mark), *removed)])
        batch = {"input_ids": _padded(inputs, PAD_ID), "labels": _padded(labels, IGNORED_LABEL)}
        batch |= {
            "attention_mask": (batch["input_ids"] != PAD_ID).astype(np.int64),
            "decoder_input_ids": _padded(targets, PAD_ID),
        }
        found.append((batch, text_bytes / int((batch["labels"] != IGNORED_LABEL).sum())))
    return found
