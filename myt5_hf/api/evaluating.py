"""`evaluate`, which scores a model's own predictions."""

import os
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from myt5_hf.api.models import open_checkpoint, ready, seeded
from myt5_hf.api.results import Evaluation
from myt5_hf.data.columns import Example
from myt5_hf.data.examples import Split, open_split, require_parts
from myt5_hf.data.file_names import canonical_split
from myt5_hf.data.held_out import options_for_checkpoint, warn_if_trained_on
from myt5_hf.data.in_memory import task_files
from myt5_hf.data.options import DataOptions
from myt5_hf.data.seen_inputs import SeenInputs
from myt5_hf.data.tasks import METRIC_OF_TASK
from myt5_hf.decoding.input_prefixes import trained_prefixes, warn_of_untrained_prefix
from myt5_hf.decoding.settings import completed_settings
from myt5_hf.diagnostics import show
from myt5_hf.errors import MyT5Error, require
from myt5_hf.files.outputs import check_writable, refuse_to_replace_input
from myt5_hf.files.records import Record
from myt5_hf.files.streams import PathLike, rereadable
from myt5_hf.jobs.measuring import Evaluate
from myt5_hf.model.checkpoint import TRAINING_INPUTS, choose_form, local_file_of, read_record
from myt5_hf.scoring.metrics import choose_metric
from myt5_hf.settings import job

# Honest splits of sentences share a few short ones, such as greetings.
_LARGE_SEEN_SHARE = 0.2


@job(Evaluate)
def evaluate(settings: Evaluate) -> Evaluation:
    """Generates for all of a task's data and scores each language, as `myt5 evaluate` does.

    Example:
        >>> result = myt5_hf.evaluate("tuned", {"fr": [("one", "un"), ("two", "deux")]})
        >>> result.score, result.predictions, result.inputs_seen_in_training
        (100.0, {'fr': ['un', 'deux']}, 2)
    """
    given: dict[str, Any] = dict(settings.generation or {})
    if given.setdefault("num_return_sequences", 1) != 1:
        raise MyT5Error("evaluate scores one output for each input, so it takes no num_return_sequences")
    if given.get("word_scores"):
        raise MyT5Error("evaluate reports no word_scores; for the probabilities of whole outputs, pass confidence=True")

    # All that can be wrong with the settings or the data is found before the weights are loaded.
    model = settings.model
    opened = open_checkpoint(model, settings.hub) if isinstance(model, (str, os.PathLike)) else model
    record = read_record(opened.config)
    given["normalise"] = choose_form(settings.normalise or given.get("normalise"), record)
    task, metric = _task_and_metric(settings, record.get("finetuning", {}))
    if settings.errors:
        require("rapidfuzz")
    is_training_split = canonical_split(settings.split) == "train"
    held_out_share = None if is_training_split else settings.validation_share
    folder = None
    if settings.predictions is not None:
        folder = Path(settings.predictions, task, "validation" if held_out_share else settings.split)

    found, all_examples = _read(settings, task, opened, folder)
    examples = {language: rows[: settings.limit] for language, rows in all_examples.items()}
    seen = _count_seen(opened, examples, warns=not is_training_split)

    from myt5_hf.scoring.evaluation import evaluate_task, write_predictions

    prefixes = {part.name: part.prefix for part in found.parts}
    with ready(opened, settings.tokenizer, "auto", settings.device, settings.dtype, settings.compile) as loaded:
        chosen = completed_settings(loaded[0], given, settings.checkpoint_settings)
        with seeded(loaded[0], chosen, settings.seed):
            figures, texts = evaluate_task(
                *loaded,
                task,
                examples,
                metric=metric,
                prefixes=prefixes,
                errors=settings.errors,
                with_confidence=settings.confidence,
                **chosen,
            )

    if folder:
        by_file_name = {part.label or part.name: texts[part.name] for part in found.parts}
        write_predictions(folder, by_file_name)
        show([f"wrote the predictions to {folder}: {', '.join(f'{name}.jsonl' for name in by_file_name)}"])
    figures |= {"bad_records": found.bad_records, "validation_share": held_out_share, "inputs_seen_in_training": seen}
    result = Evaluation(figures)
    result.predictions = texts
    return result


def _task_and_metric(settings: Evaluate, finetuning: Record) -> tuple[str, str]:
    task = settings.task or finetuning.get("task")
    if task not in METRIC_OF_TASK:
        raise MyT5Error("the model records no task that it was fine-tuned on; name one with --task (in Python, task=)")
    trained_for = finetuning.get("metric") if task == finetuning.get("task") else None
    return task, choose_metric(task, settings.metric or trained_for).name


def _read(settings: Evaluate, task: str, model: Any, folder: Path | None) -> tuple[Split, dict[str, list[Example]]]:
    """Reads the examples as the model was trained to get them. `folder` must be able to take their predictions."""
    record = read_record(model.config)
    finetuning = record.get("finetuning", {})
    token = (settings.hub or {}).get("token")
    options = DataOptions.of(settings, token=token, trained_columns=finetuning.get("columns", ()))
    options = options_for_checkpoint(options, record)
    trained_kinds = finetuning.get("corrupt", ()) if task == "pairs" else ()
    with task_files(settings.data, may_be_texts=bool(options.corrupt or trained_kinds)) as path:
        found = _open_pairs_or_text(task, path, settings.split, options, trained_kinds)
        if folder:
            sources = [source for group in found.listing.groups for source in group.paths]
            for part in found.parts:
                refuse_to_replace_input(folder / f"{part.label or part.name}.jsonl", sources)
            check_writable(folder, settings.force)
        if task == "translation" or finetuning.get("language_prefix"):
            prefixes = trained_prefixes(model)
            prefixes.assign(found)
            warn_of_untrained_prefix(prefixes, next((part.prefix for part in found.parts if part.prefix), ""))
        examples = found.read()

    show(found.summary())
    if not options.validation_share:
        inputs = (row.input.removeprefix(part.prefix) for part in found.parts for row in examples[part.name])
        warn_if_trained_on(inputs, record)
    if options.target_language and not any(part.prefix for part in found.parts):
        warnings.warn(
            "--target-language only names the data's language in the results: the model does not see it, and gets no "
            "target-language prefix here",
            stacklevel=4,
        )
    return found, examples


def _open_pairs_or_text(task: str, path: PathLike, split: str, options: DataOptions, kinds: Sequence[str]) -> Split:
    """Opens the data. For a model that was trained with `--corrupt kinds`, what has no pairs is clean text."""
    if kinds and not options.corrupt and len(options.columns) < 2:
        path = rereadable(path)
        if not options.columns:
            with suppress(MyT5Error):
                return require_parts(open_split(task, path, split, options), path, options.languages)
        options = replace(options, corrupt=kinds)
    return require_parts(open_split(task, path, split, options), path, options.languages)


def _count_seen(model: Any, examples: dict[str, list[Example]], warns: bool) -> int | None:
    """Counts the inputs that the model was fine-tuned on, if its folder tells."""
    path = local_file_of(model, TRAINING_INPUTS)
    trained = SeenInputs.read(path) if path else None
    if trained is None:
        return None
    inputs = SeenInputs(example.input for rows in examples.values() for example in rows)
    seen = inputs.count_among(trained)
    if warns and seen >= _LARGE_SEEN_SHARE * len(inputs):
        warnings.warn(
            f"the model was fine-tuned on {seen:,} of these {len(inputs):,} inputs, so the score may be higher than on "
            "new text",
            stacklevel=4,
        )
    return seen
