"""Scores on a task: `score` for predictions that are given, and `evaluate` for a model's own."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from myt5_hf.api.arguments import DataArguments, HubArguments, check_positive, check_task, data_options
from myt5_hf.api.models import completed_settings, open_checkpoint, ready, seeded, warn_of_untrained_prefix
from myt5_hf.api.results import Evaluation, Score
from myt5_hf.codec.unicode_form import FormChoice
from myt5_hf.data.columns import NO_ANSWER
from myt5_hf.data.examples import Split, open_split, require_parts
from myt5_hf.data.file_names import canonical_split
from myt5_hf.data.held_out import options_for_checkpoint, warn_if_trained_on
from myt5_hf.data.in_memory import TaskData, is_table, task_files, texts_of
from myt5_hf.data.options import DataOptions
from myt5_hf.data.prefixes import TrainedPrefixes
from myt5_hf.data.tasks import Answers
from myt5_hf.data.text_lists import (
    mostly_have_tabs,
    read_inputs_of_targets,
    read_model_inputs,
    read_predictions,
    read_targets,
    refuse_dividing,
)
from myt5_hf.diagnostics import show, visible
from myt5_hf.errors import MyT5Error, require
from myt5_hf.files.outputs import check_writable, refuse_to_replace_input
from myt5_hf.files.records import RESULTS_FILE
from myt5_hf.files.streams import PathLike, rereadable
from myt5_hf.model.checkpoint import Checkpoint, choose_form, read_record
from myt5_hf.scoring.metrics import accepted_answers, choose_metric

if TYPE_CHECKING:
    from transformers import PreTrainedModel, PreTrainedTokenizerBase
    from typing_extensions import Unpack

    from myt5_hf.decoding.settings import GenerationArguments, Model


def score(
    predictions: PathLike | Iterable[str],
    targets: TaskData | Sequence[Path],
    *,
    task: str = "pairs",
    metric: str | None = None,
    against: PathLike | Iterable[str] | None = None,
    inputs: PathLike | Iterable[str] | None = None,
    split: str = "test",
    resamples: int = 1000,
    **reading: Unpack[DataArguments],
) -> Score:
    """Scores predictions against targets, as `myt5 score` does. It needs no torch.

    Args:
        predictions: Texts, or a file of them.
        targets: For each prediction a text, or a list of its references; or a task's file, dicts or `Dataset` in one
            language; or a list of `Path`s, each with one reference for every prediction.
        task: The task, which decides how a file is read, and the default metric: chrF for `pairs`.
        metric: `chrf`, `chrf++`, `bleu`, `exact_match`, `cer`, `wer`, `macro_f1`, `token_f1` or `span_f1`.
        against: Another system's predictions, to compare with in a paired bootstrap test.
        inputs: Texts, or a file of them, for `copy_score`. None uses the inputs in `targets`, if it has any.
        split: The split to read, if the targets have several.
        resamples: The number of bootstrap samples for the confidence interval.
        reading: How to read the targets.

    Example:
        >>> result = myt5_hf.score(["PER: Amina"], ["PER: Amina $$ LOC: Kano"], task="ner")
        >>> round(result.score, 1), result["metric"]
        (66.7, 'span_f1')
        >>> result = myt5_hf.score(["rain fell"], ["rain falls"], metric="cer", inputs=["ra in fell"])
        >>> result.score, result.copy_score
        (20.0, 30.0)
    """
    check_task(task)
    check_positive(resamples=resamples)
    chosen_metric = choose_metric(task, metric)
    options = data_options(reading)
    if options.corrupt:
        raise MyT5Error("score takes the clean text itself as the targets, so it has no use for corrupt")
    gold = _read_gold(task, targets, split, options)
    texts = _read_predictions(predictions, gold, options)

    result = chosen_metric.report(texts, gold.targets, resamples)
    unchanged = gold.inputs if inputs is None else _read_inputs(task, inputs, gold, options)
    if unchanged is not None:
        result["copy_score"] = chosen_metric.score(unchanged, gold.targets)
    if against is not None:
        others = _read_predictions(against, gold, options)
        result |= chosen_metric.comparison(texts, others, gold.targets, resamples)
    return Score(result)


def evaluate(
    model: PathLike | PreTrainedModel,
    data: TaskData,
    *,
    task: str | None = None,
    metric: str | None = None,
    errors: int | None = None,
    tokenizer: PreTrainedTokenizerBase | None = None,
    split: str = "test",
    limit: int | None = None,
    predictions: PathLike | None = None,
    force: bool = False,
    normalise: FormChoice | None = None,
    generation: GenerationArguments | None = None,
    checkpoint_settings: bool = False,
    seed: int = 0,
    device: str | None = None,
    dtype: str | None = None,
    compile: bool = False,
    hub: HubArguments | None = None,
    **reading: Unpack[DataArguments],
) -> Evaluation:
    """Generates for all of a task's data and scores each language, as `myt5 evaluate` does.

    Args:
        model: A folder or Hub name, or a loaded model.
        data: As for `finetune`.
        task: The task. None uses the task that the model was fine-tuned on.
        metric: As for `score`. None uses the metric chosen in fine-tuning, or else the task's metric.
        errors: List this many of the worst examples in the result, under `errors`.
        tokenizer: The model's tokenizer. It is needed only with a loaded model.
        split: The split to read, if the data has several. With `validation_share`, any split except `train` means the
            rows that fine-tuning held out.
        limit: Use only this many examples from the start of each language.
        predictions: A folder in which to write `<task>/<split>/<language>.jsonl`.
        force: Replace earlier predictions.
        normalise: Convert inputs to `nfc` or `nfd`, and score in NFC; `none` converts nothing. None follows the
            checkpoint.
        generation: Settings of `generate`, such as `{"num_beams": 4}`.
        checkpoint_settings: Take the settings that are not given from the model's generation config.
        seed: The random seed for sampling.
        device: The device to run on. None uses the GPU if there is one.
        dtype: The data type to compute in: `fp32`, `bf16`, `fp16`, or by default `auto`.
        compile: Use `torch.compile`.
        hub: The revision, token and cache folder for the Hub.
        reading: How to read the data.

    Example:
        >>> result = myt5_hf.evaluate("tuned", {"fr": [("one", "un"), ("two", "deux")]})
        >>> result.score, result.predictions
        (100.0, {'fr': ['un', 'deux']})
    """
    check_positive(limit=limit, errors=errors)
    options = data_options(reading, (hub or {}).get("token"))
    given: dict[str, Any] = dict(generation or {})
    if given.setdefault("num_return_sequences", 1) != 1:
        raise MyT5Error("evaluate scores one output for each input, so it takes no num_return_sequences")

    # All that can be wrong with the arguments or the data is found before the weights are loaded.
    opened = open_checkpoint(model, hub) if isinstance(model, (str, os.PathLike)) else model
    record = read_record(opened.config)
    given["normalise"] = choose_form(normalise or given.get("normalise"), record)
    finetuning = record.get("finetuning", {})
    task = task or finetuning.get("task")
    if not task:
        raise MyT5Error("the model records no task that it was fine-tuned on; name one with --task (in Python, task=)")
    check_task(task)
    if metric is None and task == finetuning.get("task"):
        metric = finetuning.get("metric")
    metric = choose_metric(task, metric).name
    if errors:
        require("rapidfuzz")
    scores_held_out = options.validation_share and canonical_split(split) != "train"
    split_name = "validation" if scores_held_out else split
    folder = None if predictions is None else Path(predictions, task, split_name)

    options = options_for_checkpoint(options, record)
    trained_kinds = finetuning.get("corrupt", ()) if task == "pairs" else ()
    with task_files(data, may_be_texts=bool(options.corrupt or trained_kinds)) as path:
        found = _open_pairs_or_text(task, path, split, options, trained_kinds)
        if folder:
            sources = [source for group in found.listing.groups for source in group.paths]
            for part in found.parts:
                refuse_to_replace_input(folder / f"{part.label or part.name}.jsonl", sources)
            check_writable(folder, force)
        if task == "translation" or finetuning.get("language_prefix"):
            _assign_prefixes(found, opened)
        all_examples = found.read()
    examples = {language: rows[:limit] for language, rows in all_examples.items()}
    show(found.summary())
    if not options.validation_share:
        inputs = (row.input.removeprefix(part.prefix) for part in found.parts for row in all_examples[part.name])
        warn_if_trained_on(inputs, record)
    if options.target_language and not any(part.prefix for part in found.parts):
        warnings.warn(
            "--target-language only names the data's language in the results: the model does not see it, and gets no "
            "target-language prefix here",
            stacklevel=2,
        )

    from myt5_hf.scoring.evaluation import evaluate_task, write_predictions

    prefixes = {part.name: part.prefix for part in found.parts}
    with ready(opened, tokenizer, "auto", device, dtype, compile) as (loaded, tokenizer):
        settings = completed_settings(loaded, given, checkpoint_settings)
        with seeded(loaded, settings, seed):
            figures, texts = evaluate_task(
                loaded, tokenizer, task, examples, metric=metric, prefixes=prefixes, errors=errors, **settings
            )

    if folder:
        by_file_name = {part.label or part.name: texts[part.name] for part in found.parts}
        write_predictions(folder, by_file_name)
        show([f"wrote the predictions to {folder}: {', '.join(f'{name}.jsonl' for name in by_file_name)}"])
    held_out_share = options.validation_share if scores_held_out else None
    result = Evaluation(figures | {"bad_records": found.bad_records, "validation_share": held_out_share})
    result.predictions = texts
    return result


def _open_pairs_or_text(task: str, path: PathLike, split: str, options: DataOptions, kinds: Sequence[str]) -> Split:
    """Opens the data. For a model that was trained with `--corrupt kinds`, what has no pairs is clean text."""
    if kinds and not options.corrupt and len(options.columns) < 2:
        path = rereadable(path)
        if not options.columns:
            with suppress(MyT5Error):
                return require_parts(open_split(task, path, split, options), path, options.languages)
        options = replace(options, corrupt=kinds)
    return require_parts(open_split(task, path, split, options), path, options.languages)


def _assign_prefixes(split: Split, model: Checkpoint | Model) -> None:
    """Gives each language the target-language prefix that the model was trained with."""
    results = model.json(RESULTS_FILE) if isinstance(model, Checkpoint) else {}
    prefixes = TrainedPrefixes.of(read_record(model.config), results)
    prefixes.assign(split)
    warn_of_untrained_prefix(prefixes, next((part.prefix for part in split.parts if part.prefix), ""))


def _warn_of_escapes(path: PathLike, predictions: list[str], targets: list[str]) -> None:
    """Warns of predictions with an escape, such as `\\n`, where the target has the character itself."""
    count = 0
    for prediction, target in zip(predictions, targets, strict=True):
        if "\\" in prediction:
            escapes = {visible(character) for character in target if visible(character) != character}
            count += any(escape in prediction and escape not in target for escape in escapes)
    if count:
        warnings.warn(
            f"in {count:,} of the predictions in {path}, a line end or another control character seems "
            "to be written as an escape such as \\n, which counts as wrong; `myt5 generate --json` "
            "writes them exactly",
            stacklevel=4,
        )


# Reading what `score` is given


class _Gold(NamedTuple):
    """What predictions are scored against."""

    name: str
    targets: list[str]
    inputs: list[str] | None = None

    def check_count(self, source: PathLike, count: int, what: str) -> None:
        """Refuses a list that does not have one item for each target."""
        if count != len(self.targets):
            raise MyT5Error(f"{source} has {count} {what}, but {self.name} has {len(self.targets)} targets")


def _read_predictions(predictions: PathLike | Iterable[str], gold: _Gold, options: DataOptions) -> list[str]:
    if not isinstance(predictions, (str, os.PathLike)):
        return texts_of(predictions, "the predictions")
    texts = list(read_predictions(predictions, options))
    gold.check_count(predictions, len(texts), "predictions")
    _warn_of_escapes(predictions, texts, gold.targets)
    if mostly_have_tabs(texts) and not mostly_have_tabs(gold.targets):
        warnings.warn(
            f"the predictions in {predictions} have tabs and the targets do not, but each whole line is scored; "
            "if the lines repeat their inputs, keep only the predictions, as with `cut -f2`",
            stacklevel=3,
        )
    return texts


def _read_inputs(task: str, inputs: PathLike | Iterable[str], gold: _Gold, options: DataOptions) -> list[str]:
    if isinstance(inputs, (str, os.PathLike)):
        # The options for columns describe the targets' file, and not this one.
        texts = list(read_model_inputs(task, inputs, DataOptions(options.encoding)))
        gold.check_count(inputs, len(texts), "inputs")
    else:
        texts = texts_of(inputs, "the inputs")
        gold.check_count("the list", len(texts), "inputs")
    return texts


def _read_gold(task: str, targets: TaskData | Sequence[Path], split: str, options: DataOptions) -> _Gold:
    """Reads a task's data, several files of references, or a plain list of targets."""
    if isinstance(targets, (str, os.PathLike, Mapping)) or is_table(targets):
        return _gold_of_data(task, cast(TaskData, targets), split, options)
    rows: list[Any] = list(targets)
    if rows and all(isinstance(row, os.PathLike) for row in rows):
        return _joined_references([_gold_of_data(task, path, split, options) for path in rows])
    if rows and isinstance(rows[0], Mapping):
        return _gold_of_data(task, rows, split, options)
    return _Gold("the data", _plain_targets(task, rows, options))


def _gold_of_data(task: str, data: TaskData, split: str, options: DataOptions) -> _Gold:
    name = os.fspath(data) if isinstance(data, (str, os.PathLike)) else "the data"
    with task_files(data) as given_path:
        path = rereadable(given_path)
        targets = read_targets(task, path, options=options, split=split)
        return _Gold(name, targets, read_inputs_of_targets(task, path, targets, options, split))


def _joined_references(files: list[_Gold]) -> _Gold:
    """Gives each example the references that all the files have for it."""
    first = files[0]
    for other in files[1:]:
        first.check_count(other.name, len(other.targets), "targets")
    with_inputs = [gold for gold in files if gold.inputs is not None]
    for one, other in pairwise(with_inputs):
        if one.inputs != other.inputs:
            raise MyT5Error(
                f"{one.name} and {other.name} have different inputs, so their targets cannot be references for the "
                "same examples"
            )
    targets: list[str] = []
    for row in zip(*(gold.targets for gold in files), strict=True):
        targets.append(Answers.of([reference for target in row for reference in accepted_answers(target)]))
    return _Gold(first.name, targets, with_inputs[0].inputs if with_inputs else None)


def _plain_targets(task: str, rows: list[Any], options: DataOptions) -> list[str]:
    if options.columns or options.languages:
        raise MyT5Error("the targets are plain texts, so they have no columns or languages to choose")
    refuse_dividing("the targets are plain texts", options)
    return [_plain_target(task, index, row) for index, row in enumerate(rows)]


def _plain_target(task: str, index: int, row: object) -> str:
    """A text, or a list of references."""
    if isinstance(row, str):
        return row
    item = f"item {index} of the targets"
    if not isinstance(row, Iterable) or isinstance(row, bytes):
        raise MyT5Error(f"{item} is {row!r:.60}, which is not a string")
    references = texts_of(row, item)
    if task == "qa_in_lang":
        return Answers.of(references or [NO_ANSWER])
    if isinstance(row, tuple) and len(row) == 2:
        raise MyT5Error(
            f"{item} is a pair, which may be an input and its target, or two references; "
            "give references as a list, and inputs as inputs="
        )
    if not references:
        raise MyT5Error(f"{item} is an empty list, and needs at least one reference")
    return Answers.of(references)
