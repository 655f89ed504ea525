"""Reads and encodes the training and validation splits of a run."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

from myt5_hf.codec.unicode_form import Form, FormCheck, form_of, normalised
from myt5_hf.data.columns import Example
from myt5_hf.data.examples import DataOptions, Part, Split, open_split, open_validation, require_parts
from myt5_hf.data.file_names import SPLIT_NAMES
from myt5_hf.data.prefixes import TrainedPrefixes, assign_prefixes
from myt5_hf.data.tasks import UNNAMED_LANGUAGE, translation_prefix
from myt5_hf.errors import MyT5Error
from myt5_hf.files.records import JSON_LINES_SUFFIXES, TABLE_SUFFIXES
from myt5_hf.files.streams import PathLike, format_suffix, plain_name
from myt5_hf.finetuning.features import DataDigest, Encoded, chunks, encode_examples
from myt5_hf.finetuning.recipe import FinetuningRecipe
from myt5_hf.finetuning.spelled_choice import ExampleSample, choice_lines
from myt5_hf.scoring.metrics import target_in_form
from myt5_hf.tokenizer.plain import codec_of, form_check


@dataclass
class TrainingData:
    train: Encoded
    validation: Encoded
    prefixes: dict[str, str]
    digest: str
    bad_records: int
    summary: list[str]
    form_check: FormCheck


def read_training_data(
    recipe: FinetuningRecipe, data: PathLike, options: DataOptions, tokenizer: Any, first_release: bool = False
) -> TrainingData:
    """`first_release` names the languages as that release did, for a run that it began."""
    train = require_parts(open_split(recipe.task, data, "train", options), data, options.languages)
    validation = open_validation(recipe.task, data, train, options)
    prefixes: dict[str, str] = {}
    if first_release:
        prefixes = _name_as_first_release(train, data, recipe)
        _name_as_first_release(validation, data, recipe)
    elif recipe.adds_prefix:
        prefixes = assign_prefixes(train)
        _assign_validation_prefixes(validation, prefixes)

    digest = DataDigest()
    form = form_of(recipe.normalise)
    check = form_check(tokenizer, recipe.normalise, "inputs and targets")
    sample = ExampleSample()

    def training_examples(part: Part) -> Iterator[Example]:
        for chunk in chunks(_in_form(train.examples(part), form)):
            check.add(chain.from_iterable(chunk))
            sample.add(chunk)
            yield from chunk

    examples = digest.watch({part.name: training_examples(part) for part in train.parts})
    encoded = encode_examples(examples, tokenizer, recipe, keep_targets=False)
    held_out = {}
    for part in validation.parts:
        found = validation.examples(part)
        held_out[part.name] = list(_in_form(islice(found, recipe.validation_examples), form))
        check.add(chain.from_iterable(held_out[part.name]))
        for _ in found:  # a fault further down is one that `myt5 evaluate` would meet later
            pass
    scored = encode_examples(digest.watch(held_out), tokenizer, recipe)

    summary = train.summary(with_example=True)
    if validation.parts:
        summary += [*validation.summary(), f"  the first {recipe.validation_examples:,} of each language are scored"]
    else:
        summary.append("No validation split: the last step is kept. To hold some examples out, pass --validation-share")
    if form:
        summary.append(f"Unicode form: inputs and targets are converted to {form.upper()}")
    summary += choice_lines(recipe.task, sample.examples, codec_of(tokenizer))
    summary.append(
        f"truncated: {encoded.truncated_inputs:,} inputs to {recipe.max_input_tokens} tokens, "
        f"{encoded.truncated_targets:,} targets to {recipe.max_target_tokens}"
    )
    bad_records = train.bad_records + (0 if options.validation_share else validation.bad_records)
    return TrainingData(encoded, scored, prefixes, digest.hexdigest(), bad_records, summary, check)


def _in_form(examples: Iterable[Example], form: Form | None) -> Iterable[Example]:
    """Converts whole examples. Spans given as offsets are text by now, so they cannot slip."""
    if form is None:
        return examples
    return (Example(normalised(text, form), target_in_form(target, form)) for text, target in examples)


def _assign_validation_prefixes(validation: Split, trained: dict[str, str]) -> None:
    """A language that only validation has gets its own prefix, as a test of transfer."""
    for part in validation.parts:
        alone = Split(validation.name, [part], validation.listing)
        try:
            TrainedPrefixes(trained).assign(alone)
        except MyT5Error:
            if not assign_prefixes(alone):
                raise


def _name_as_first_release(split: Split, data: PathLike, recipe: FinetuningRecipe) -> dict[str, str]:
    """It took any file's name for a language, and saw only some formats in a folder."""
    suffixes = (*JSON_LINES_SUFFIXES, *TABLE_SUFFIXES, *((".txt", ".conll") if recipe.task == "ner" else ()))
    if not os.path.isfile(data):
        split.parts = [part for part in split.parts if format_suffix(part.tables[0][0].name) in suffixes]
    for part in split.parts:
        name = plain_name(data).rpartition(".")[0] if os.path.isfile(data) else part.label or UNNAMED_LANGUAGE
        part.name = UNNAMED_LANGUAGE if any(name in names for names in SPLIT_NAMES.values()) else name
        part.prefix = translation_prefix(part.name) if recipe.adds_prefix else ""
    return {part.name: part.prefix for part in split.parts if part.prefix}
