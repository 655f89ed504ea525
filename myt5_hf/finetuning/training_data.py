"""Reads and encodes the training and validation splits of a run, and sums up what it found.

The training split is read once, in chunks, so that only its ids need to fit in memory.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from statistics import fmean
from typing import TYPE_CHECKING

from myt5_hf.codec.unicode_form import Form, FormCheck, form_of, normalised, output_form
from myt5_hf.compat.first_release import name_as_first_release
from myt5_hf.data.columns import Example
from myt5_hf.data.corruptions import damaged_copy
from myt5_hf.data.examples import Part, Split, open_split, open_validation, require_parts
from myt5_hf.data.held_out import HeldOut
from myt5_hf.data.options import DataOptions
from myt5_hf.data.prefixes import TrainedPrefixes, assign_language_prefixes, assign_prefixes
from myt5_hf.data.seen_inputs import SeenInputs
from myt5_hf.data.tasks import ENTITY_SEPARATOR
from myt5_hf.decoding.chunks import Chunker
from myt5_hf.errors import MyT5Error
from myt5_hf.files.records import Record
from myt5_hf.files.streams import PathLike
from myt5_hf.finetuning.features import DataDigest, Encoded, chunks, encode_examples
from myt5_hf.finetuning.recipe import FinetuningRecipe
from myt5_hf.finetuning.spelled_choice import ExampleSample, choice_lines
from myt5_hf.scoring.metrics import averaged_languages, choose_metric, target_in_form
from myt5_hf.scoring.unknown_tokens import UnknownCounter, UnknownCounts, count_unknown
from myt5_hf.tokenizer.plain import codec_of, encode_texts, form_check

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase

# The best score that `<unk>` leaves is computed from this many training targets of each language.
_TARGETS_FOR_BEST_SCORE = 2000


@dataclass
class TrainingData:
    """A run's two splits, and what was learned while reading them."""

    train: Encoded
    validation: Encoded
    prefixes: dict[str, str]
    """What the inputs begin with, by language."""
    digest: str
    bad_records: int
    summary: list[str]
    form_check: FormCheck
    unknown_tokens: dict[str, UnknownCounts] = field(default_factory=dict)
    """For `training` and `validation`, if the tokenizer is a subword one."""
    held_out: HeldOut | None = None
    """Which rows of the training data are for validation, if a share is."""
    copy_score: float | None = None
    """The validation score of leaving the inputs unchanged."""
    corrupt: Sequence[str] = ()
    """The kinds of damage that made the inputs, if the data is clean text."""
    input_form: str = ""
    """What an input looks like, with its prefix and without any of the data."""
    columns: list[Record] = field(default_factory=list)
    """Each different choice of columns in the training files."""
    labels: set[str] = field(default_factory=set)
    """For entities: those of the training targets."""
    inputs: SeenInputs = field(default_factory=SeenInputs)
    """The hashes of the training inputs."""
    seen_in_validation: int | None = None
    """How many validation inputs are among those."""


def read_splits(
    recipe: FinetuningRecipe,
    data: PathLike,
    options: DataOptions,
    tokenizer: PreTrainedTokenizerBase,
) -> TrainingData:
    """Reads both splits, and encodes them as the recipe says."""
    train = require_parts(open_split(recipe.task, data, "train", options), data, options.languages)
    validation = open_validation(recipe.task, data, train, options)
    prefixes: dict[str, str] = {}
    if options.release.takes_any_name:
        prefixes = name_as_first_release(train, data, recipe.task, recipe.adds_prefix)
        name_as_first_release(validation, data, recipe.task, recipe.adds_prefix)
    elif recipe.adds_prefix:
        prefixes = _assign_prefixes(recipe, train, validation)

    reader = _Reader(recipe, tokenizer, options.corrupt or ())
    digest = DataDigest()
    examples = {part.name: reader.training_examples(train, part) for part in train.parts}
    encoded = encode_examples(digest.watch(examples), tokenizer, recipe, keep_targets=False)
    held_out = {part.name: reader.validation_examples(validation, part) for part in validation.parts}
    scored = encode_examples(digest.watch(held_out), tokenizer, recipe)

    by_split = {
        "training": reader.unknown.counts(),
        "validation": count_unknown(tokenizer, recipe.task, held_out, form_of(recipe.normalise), recipe.metric),
    }
    unknown_tokens = {split: counts for split, counts in by_split.items() if counts}

    summary = _split_lines(recipe, train, validation)
    seen = reader.validation_inputs.count_among(reader.training_inputs) if validation.parts else None
    if seen is not None:
        summary.append(
            f"  {seen:,} of the {len(reader.validation_inputs):,} validation inputs are also training inputs"
        )
    if form := form_of(recipe.normalise):
        summary.append(f"Unicode form: inputs and targets are converted to {form.upper()}")
    if options.corrupt:
        pieces = len(encoded.features)
        summary.append(f"pieces: the training text makes {pieces:,}, of at most {recipe.piece_tokens} input tokens")
    summary += [counts.line(split) for split, counts in unknown_tokens.items()]
    summary += choice_lines(recipe.task, reader.sample.examples, codec_of(tokenizer))
    summary.append(
        f"truncated: {encoded.truncated_inputs:,} inputs to {recipe.max_input_tokens} tokens, "
        f"{encoded.truncated_targets:,} targets to {recipe.max_target_tokens}"
    )
    bad_records = train.bad_records
    if not options.validation_share:  # with a share, both splits read the same records
        bad_records += validation.bad_records
    return TrainingData(
        train=encoded,
        validation=scored,
        prefixes=prefixes,
        digest=digest.hexdigest(),
        bad_records=bad_records,
        summary=summary,
        form_check=reader.form_check,
        unknown_tokens=unknown_tokens,
        held_out=train.held_out,
        copy_score=_copy_score(recipe, validation, held_out),
        corrupt=options.corrupt or (),
        input_form=train.parts[0].prefix + train.parts[0].tables[0][1].input_form,
        columns=_columns_of(train),
        labels=reader.labels,
        inputs=reader.training_inputs,
        seen_in_validation=seen,
    )


def _columns_of(split: Split) -> list[Record]:
    chosen = [fields.columns for part in split.parts for _, fields in part.tables if fields.columns]
    return list({str(columns): columns for columns in chosen}.values())


class _Reader:
    """Reads examples in the run's Unicode form, and shows them to the checks on the way."""

    def __init__(self, recipe: FinetuningRecipe, tokenizer: PreTrainedTokenizerBase, corrupt: Sequence[str]) -> None:
        self._form = form_of(recipe.normalise)
        self._corrupt = corrupt
        self._tokenizer = tokenizer
        self._chunker = Chunker(min(recipe.piece_tokens, recipe.max_input_tokens), self._input_tokens)
        self._most_scored = recipe.validation_examples
        self.form_check = form_check(tokenizer, recipe.normalise, "inputs and targets")
        self.sample = ExampleSample()
        self._has_labels = recipe.task == "ner"
        self.labels: set[str] = set()
        self.training_inputs = SeenInputs()
        self.validation_inputs = SeenInputs()
        self.unknown = UnknownCounter(tokenizer, recipe.task, self._form, _TARGETS_FOR_BEST_SCORE, recipe.metric)

    def training_examples(self, split: Split, part: Part) -> Iterator[Example]:
        """Yields all of one language's examples."""
        for chunk in chunks(_in_form(self._in_pieces(split, part, self.training_inputs), self._form)):
            self.form_check.add(chain.from_iterable(chunk))
            self.sample.add(chunk)
            if self._has_labels:
                entities = (entity for example in chunk for entity in example.target.split(ENTITY_SEPARATOR))
                self.labels.update(entity.partition(": ")[0] for entity in entities if ": " in entity)
            self.unknown.add(part.name, chunk)
            yield from chunk

    def validation_examples(self, split: Split, part: Part) -> list[Example]:
        """Lists those of one language's examples that are scored."""
        found = self._in_pieces(split, part, self.validation_inputs)
        scored = list(_in_form(islice(found, self._most_scored), self._form))
        self.form_check.add(chain.from_iterable(scored))
        for _ in found:  # a fault further down is one that `myt5 evaluate` would meet later
            pass
        return scored

    def _in_pieces(self, split: Split, part: Part, seen: SeenInputs) -> Iterator[Example]:
        """Clean text can be cut anywhere, which pairs cannot. It is cut as `generate` will cut the inputs."""
        for example in split.examples(part):
            seen.add(example.input)
            if not self._corrupt:
                yield example
                continue
            for piece in self._chunker.cut(normalised(example.target, self._form)).inputs:
                if damaged := damaged_copy(piece, self._corrupt).strip():
                    yield Example(part.prefix + damaged, piece)

    def _input_tokens(self, clean: str) -> int:
        return len(encode_texts(self._tokenizer, [damaged_copy(clean, self._corrupt)])[0])


def _split_lines(recipe: FinetuningRecipe, train: Split, validation: Split) -> list[str]:
    lines = train.summary(with_example=True)
    if validation.parts:
        lines += validation.summary()
        lines.append(f"  the first {recipe.validation_examples:,} of each language are scored")
    return lines


def _in_form(examples: Iterable[Example], form: Form | None) -> Iterable[Example]:
    """Converts whole examples. Spans given as offsets are text by now, so they cannot slip."""
    if form is None:
        return examples
    return (Example(normalised(text, form), target_in_form(target, form)) for text, target in examples)


def _copy_score(recipe: FinetuningRecipe, validation: Split, examples: dict[str, list[Example]]) -> float | None:
    """Scores the validation inputs, without their prefixes, as if they were the predictions."""
    if not any(examples.values()):
        return None
    metric = choose_metric(recipe.task, recipe.metric)
    form = output_form(form_of(recipe.normalise))
    scores = {}
    for part in validation.parts:
        prefix = normalised(part.prefix, form)
        if found := list(_in_form(examples[part.name], form)):
            inputs = [example.input.removeprefix(prefix) for example in found]
            scores[part.name] = metric.score(inputs, [example.target for example in found])
    return fmean(scores[name] for name in averaged_languages(recipe.task, scores))


def _assign_prefixes(recipe: FinetuningRecipe, train: Split, validation: Split) -> dict[str, str]:
    """Gives both splits their prefixes, and returns those that are trained."""
    assign = assign_language_prefixes if recipe.language_prefix else assign_prefixes
    prefixes = assign(train)
    trained = TrainedPrefixes(prefixes, are_language_prefixes=recipe.language_prefix)
    for part in validation.parts:
        alone = replace(validation, parts=[part])
        try:
            trained.assign(alone)
        except MyT5Error:
            # A language that only validation has gets its own prefix, as a test of transfer.
            if not assign(alone):
                raise
            warnings.warn(
                f"{part.name} is validated on, but the training data has only {trained.listed}; "
                "if it is one of those, give their files the same name",
                stacklevel=1,
            )
    return prefixes
