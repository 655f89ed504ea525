"""Moves a checkpoint, the parent, to another inventory: the recipe, and validation beside the parent.

The training itself is ordinary pretraining from the parent's weights. A loss per token does not
compare across encodings, so in validation both models predict the very same characters.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from random import Random
from statistics import fmean
from types import SimpleNamespace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from myt5_hf.codec.codec import Codec
from myt5_hf.codec.layout import EOS_ID, IGNORED_LABEL, PAD_ID, SENTINEL_IDS
from myt5_hf.diagnostics import visible
from myt5_hf.errors import MyT5Error
from myt5_hf.files.recipes import Override, RecipeSource, expand_path, without_paths
from myt5_hf.files.records import RESULTS_FILE, Record
from myt5_hf.model.batching import pad_rows
from myt5_hf.model.checkpoint import Checkpoint
from myt5_hf.model.loading import load_tokenizer
from myt5_hf.model.sizes import size_of
from myt5_hf.pretraining.mixture import Mixture, ValidationBatch
from myt5_hf.pretraining.objectives import SpanCorruption, create_objective
from myt5_hf.pretraining.recipe import PretrainingRecipe, load_pretraining_recipe
from myt5_hf.pretraining.repair import Repair, RepairExample, padded_batch
from myt5_hf.tokenizer.plain import require_codec

if TYPE_CHECKING:
    from accelerate import Accelerator
    from transformers import PreTrainedModel

# Text is cut before spaces, where codes mostly start too, and without spaces after 12 characters.
_WORD = re.compile(r"\s*\S{1,12}|\s+")


def load_adaptation_recipe(
    model: str, name: RecipeSource | None, overrides: Sequence[Override] = ()
) -> PretrainingRecipe:
    """The recipe that adapts `model`, with that model's objective and sentinels, unless `repair` is asked for.

    Without `name`, it is the recipe for the model's size, with the lengths it was pretrained on.
    """
    parent = Checkpoint(expand_path(model)).require_torch_weights("adapting")
    # Google's ByT5 and the released MyT5 have no record, and were trained with these defaults.
    inherited = {
        "kind": parent.record.get("objective", "span_corruption"),
        "sentinels": parent.record.get("sentinels", "bytes"),
    }
    parent_settings = {}
    has_own_recipe = name is not None
    if name is None:
        name = _recipe_for_size(parent, model)
        parent_settings = parent.json(RESULTS_FILE).get("recipe", {}).get("objective", {})
    kind = load_pretraining_recipe(name, overrides).objective.kind
    if kind == "repair" and inherited["kind"] != "repair":
        message = f"{model} was not trained to repair text, so its figures in validation are easy to beat"
        warnings.warn(message, stacklevel=1)
        inherited = {}
        parent_settings = {}
    elif has_own_recipe and kind != inherited["kind"]:
        warnings.warn(f"the objective is the parent's, {inherited['kind']}, and not the recipe's {kind}", stacklevel=1)

    fixed = {"objective": parent_settings | inherited, "init_from": model, "adapt": True, "model.size": None}
    recipe = load_pretraining_recipe(name, [*fixed.items(), *overrides])
    for key, value in inherited.items():
        if getattr(recipe.objective, key) != value:
            raise MyT5Error(f"adapting keeps the parent's objective.{key}, which is {value}")
    if "finetuning" in parent.record:
        advice = "adapt the pretrained model that it came from"
        warnings.warn(f"{model} is fine-tuned, and will forget its task; {advice}", stacklevel=1)
    return recipe


def _recipe_for_size(parent: Checkpoint, model: str) -> str:
    size = size_of(SimpleNamespace(**parent.config))
    if size is None:
        raise MyT5Error(f"{model} has none of the known shapes, so there is no recipe for it; give one as --recipe")
    if size in ("tiny", "mini"):
        return f"adapt-{size}"
    if parent.maps:
        return f"adapt-myt5-{size}"
    return f"adapt-byt5-{size}"


class PairedValidation(NamedTuple):
    """Each language's validation text in both encodings."""

    parent_batches: dict[str, ValidationBatch]
    new_batches: dict[str, ValidationBatch]
    length_ratios: dict[str, float]
    """The text's new length over its length in the parent's encoding."""


class ParentBaseline:
    """The model before adapting, whose validation figures the new model should reach."""

    def __init__(self, recipe: PretrainingRecipe, codec: Codec) -> None:
        name = expand_path(str(recipe.init_from))
        parent_codec = require_codec(load_tokenizer(name))
        maps = parent_codec.maps
        if maps.fingerprint == codec.maps.fingerprint:
            advice = "to continue pretraining it, use `myt5 pretrain --init-from`"
            raise MyT5Error(f"{name} has the inventory {maps.name} already; {advice}")
        if maps.spelled:
            warnings.warn(
                f"{name} is spelled and is validated on spelled text, but the adapted model uses codes again",
                stacklevel=1,
            )
        self.recipe = recipe
        self.codecs = (parent_codec, codec)
        self.record = {
            "name": without_paths(name, "model"),
            "inventory": maps.name,
            "fingerprint": maps.fingerprint,
        }
        self._figures: dict[str, Record] = {}

    def validation(self, mixture: Mixture) -> PairedValidation:
        """Makes validation batches for both models from the mixture's held-out documents."""
        paired = PairedValidation({}, {}, {})
        for language in mixture.shares:
            documents = mixture.held_out(language)
            if not documents:
                continue
            parent_batch, new_batch = same_text_batches(documents, self.codecs, self.recipe)
            paired.parent_batches[language] = parent_batch
            paired.new_batches[language] = new_batch
            parent_length, new_length = (_encoded_length(codec, documents) for codec in self.codecs)
            paired.length_ratios[language] = new_length / parent_length
        return paired

    def measure(
        self,
        model: "PreTrainedModel",
        batches: dict[str, ValidationBatch],
        lengths: dict[str, float],
        accelerator: "Accelerator",
    ) -> None:
        """Scores the parent, and keeps its figures. Call this before the weights change."""
        from myt5_hf.pretraining.steps import validate  # the recipe above needs no torch

        model = model.to(accelerator.device)
        figures = validate(model, batches, self.recipe.run.micro_batch_size, accelerator)
        for language, row in figures["languages"].items():
            self._figures[language] = {
                "parent_bits_per_utf8_byte": row["bits_per_utf8_byte"],
                "shortening_pct": 100 - 100 * lengths[language],
            }

    def with_parent_figures(self, figures: Record) -> Record:
        """Adds the parent's figures to those of a validation."""
        rows = {}
        for language, row in figures["languages"].items():
            rows[language] = row | self._figures[language]
        means = {}
        for name in next(iter(rows.values()), ()):
            means[name] = fmean(row[name] for row in rows.values())
        return {**means, "languages": rows}


def _encoded_length(codec: Codec, documents: Sequence[str]) -> int:
    data, _ = codec.encode_packed(documents, 1)
    return len(data)


def comparison_lines(figures: Record) -> list[str]:
    """Lines that set each language's bits per UTF-8 byte beside the parent's."""
    rows = figures["languages"]
    lines = [_comparison_line(language, row) for language, row in rows.items()]
    lines.append(_comparison_line("mean", figures))
    caught_up = sum(row["bits_per_utf8_byte"] <= row["parent_bits_per_utf8_byte"] for row in rows.values())
    lines.append(f"  it has caught up with the parent in {caught_up} of {len(rows)} languages")
    return lines


def _comparison_line(name: str, row: Record) -> str:
    return (
        f"  {visible(name)}: {row['bits_per_utf8_byte']:.3f}, "
        f"the parent {row['parent_bits_per_utf8_byte']:.3f}; {row['shortening_pct']:.0f}% shorter"
    )


@dataclass(frozen=True)
class _TextExample:
    """An example before it is encoded. Each removed text follows the kept text of its index."""

    kept: list[str]
    removed: list[str]


def same_text_batches(
    documents: Sequence[str], codecs: Sequence[Codec], recipe: PretrainingRecipe
) -> list[ValidationBatch]:
    """For each codec, a batch in which the model must predict the same characters.

    A prefix LM writes whole stretches from nothing. With span corruption, whole words are removed,
    and only their ids are scored, not the sentinels. With `repair`, both read the same damaged text.
    """
    objective = create_objective(recipe.objective)
    all_stretches = _stretches(documents, objective.example_length - 1)
    stretches = islice(all_stretches, recipe.run.validation_examples)
    if isinstance(objective, Repair):
        damaged = [objective.damage("".join(words), Random(number)) for number, words in enumerate(stretches)]
        return [_encode_repairs(damaged, codec) for codec in codecs]
    sentinels: Sequence[int] = ()
    if isinstance(objective, SpanCorruption):
        random = np.random.default_rng(0)
        examples = [_remove_words(words, objective, random) for words in stretches]
        sentinels = SENTINEL_IDS[objective.sentinel_kind]
    else:
        examples = [_TextExample(["", ""], ["".join(words)]) for words in stretches]
    return [_encode_examples(examples, codec, sentinels) for codec in codecs]


def _stretches(documents: Sequence[str], most_bytes: int) -> Iterator[list[str]]:
    """Cuts the documents into lists of words that fit an example even in UTF-8."""
    for document in documents:
        words: list[str] = []
        size = 0
        for word in _WORD.findall(document):
            word_size = len(word.encode())
            if words and size + word_size > most_bytes:
                yield words
                words = []
                size = 0
            words.append(word)
            size += word_size
        if words:
            yield words


def _remove_words(words: list[str], objective: SpanCorruption, random: np.random.Generator) -> _TextExample:
    """Divides the words into equal sections, and removes one span from each."""
    size = sum(len(word.encode()) for word in words)
    wanted_spans = round(size * objective.noise_density / objective.mean_span_length)
    most_spans = min(len(words) // 2, len(SENTINEL_IDS[objective.sentinel_kind]))
    spans = max(min(wanted_spans, most_spans), 1)

    cuts = [0]
    section_edges = np.linspace(0, len(words), spans + 1).astype(int).tolist()
    for start, end in pairwise(section_edges):
        span_length = max(round((end - start) * objective.noise_density), 1)
        latest_start = end - span_length
        earliest_start = min(start + 1, latest_start)  # if possible, a kept word separates spans
        span_start = int(random.integers(earliest_start, latest_start + 1))
        cuts += [span_start, span_start + span_length]
    cuts.append(len(words))

    texts = ["".join(words[start:end]) for start, end in pairwise(cuts)]
    return _TextExample(kept=texts[::2], removed=texts[1::2])


def _encode_repairs(examples: list[RepairExample], codec: Codec) -> ValidationBatch:
    batch = padded_batch([example.encoded(codec) for example in examples])
    scored_bytes = sum(len(example.clean.encode()) + 1 for example in examples)  # 1 for the eos
    return ValidationBatch(batch, scored_bytes / int((batch["labels"] != IGNORED_LABEL).sum()))


def _encode_examples(examples: list[_TextExample], codec: Codec, sentinels: Sequence[int]) -> ValidationBatch:
    """Encodes each text by itself, so that no code reaches across a cut."""
    input_rows = []
    decoder_rows = []
    label_rows = []
    for example in examples:
        kept = codec.encode_ids(example.kept)
        inputs: list[int] = []
        targets: list[int] = []
        labels: list[int] = []
        for index, removed in enumerate(codec.encode_ids(example.removed)):
            inputs += kept[index]
            if sentinels:
                inputs.append(sentinels[index])
                targets.append(sentinels[index])
                labels.append(IGNORED_LABEL)
            targets += removed
            labels += removed
        input_rows.append([*inputs, *kept[-1], EOS_ID])
        decoder_rows.append([PAD_ID, *targets][:-1])
        label_rows.append(labels)

    input_ids, attention_mask = pad_rows(input_rows, PAD_ID)
    decoder_input_ids, _ = pad_rows(decoder_rows, PAD_ID)
    padded_labels, _ = pad_rows(label_rows, IGNORED_LABEL)
    batch = {
        "input_ids": input_ids.numpy(),
        "labels": padded_labels.numpy(),
        "attention_mask": attention_mask.numpy(),
        "decoder_input_ids": decoder_input_ids.numpy(),
    }
    scored_bytes = sum(len("".join(example.removed).encode()) for example in examples)
    scored_ids = int((batch["labels"] != IGNORED_LABEL).sum())
    return ValidationBatch(batch, scored_bytes / scored_ids)
