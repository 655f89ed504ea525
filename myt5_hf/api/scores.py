"""Scores on a task: `score` for predictions that are given, and `evaluate` for a model's own."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from myt5_hf.api.arguments import DataArguments, HubArguments, check_positive, check_task, data_options
from myt5_hf.api.models import completed_settings, open_checkpoint, ready, seeded, warn_of_untrained_prefix
from myt5_hf.api.results import Evaluation, Score
from myt5_hf.codec.unicode_form import FormChoice
from myt5_hf.data.columns import NO_ANSWER
from myt5_hf.data.examples import Split, open_split, require_parts
from myt5_hf.data.file_names import canonical_split
from myt5_hf.data.held_out import options_for_checkpoint
from myt5_hf.data.in_memory import TaskData, is_table, task_files, texts_of
from myt5_hf.data.options import DataOptions
from myt5_hf.data.prefixes import TrainedPrefixes
from myt5_hf.data.tasks import METRIC_OF_TASK, Answers
from myt5_hf.data.text_lists import read_predictions, read_targets, refuse_dividing
from myt5_hf.diagnostics import show, visible
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import check_writable
from myt5_hf.files.records import RESULTS_FILE
from myt5_hf.files.streams import PathLike
from myt5_hf.model.checkpoint import Checkpoint, choose_form, read_record
from myt5_hf.scoring.metrics import METRICS

if TYPE_CHECKING:
    from transformers import PreTrainedModel, PreTrainedTokenizerBase
    from typing_extensions import Unpack

    from myt5_hf.decoding.settings import GenerationArguments, Model


def score(
    predictions: PathLike | Iterable[str],
    targets: TaskData,
    *,
    task: str = "pairs",
    split: str = "test",
    resamples: int = 1000,
    **reading: Unpack[DataArguments],
) -> Score:
    """Scores predictions with a task's metric, as `myt5 score` does. It needs no torch.

    Args:
        predictions: Texts, or a file of them.
        targets: A text for each prediction, or for QA a list of the right answers; or a task's file, dicts or
            `Dataset` in one language.
        task: It decides the metric: chrF for `pairs`.
        split: Which to read, if the targets have several.
        resamples: For the bootstrap interval.
        reading: How to read the targets.

    Example:
        >>> result = myt5_hf.score(["PER: Amina"], ["PER: Amina $$ LOC: Kano"], task="ner")
        >>> round(result.score, 1), result["metric"]
        (66.7, 'span_f1')
    """
    check_task(task)
    check_positive(resamples=resamples)
    options = data_options(reading)
    gold = _targets(task, targets, split, options)

    if isinstance(predictions, (str, os.PathLike)):
        texts = list(read_predictions(predictions, options))
        if len(texts) != len(gold):
            source = targets if isinstance(targets, (str, os.PathLike)) else "the data"
            counts = f"{len(texts)} predictions, but {source} has {len(gold)} targets"
            raise MyT5Error(f"{predictions} has {counts}")
        _warn_of_escapes(predictions, texts, gold)
    else:
        texts = texts_of(predictions, "the predictions")

    metric = METRICS[METRIC_OF_TASK[task]]
    return Score(metric.report(texts, gold, resamples))


def evaluate(
    model: PathLike | PreTrainedModel,
    data: TaskData,
    *,
    task: str | None = None,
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
        task: None takes the one that the model was fine-tuned on.
        tokenizer: For a loaded model.
        split: Which to read, if the data has several. With `validation_share`, any but `train` is the rows that
            fine-tuning held out.
        limit: Only so many of each language's first examples.
        predictions: A folder in which to write `<task>/<split>/<language>.jsonl`.
        force: Replace earlier predictions.
        normalise: Convert inputs to `nfc` or `nfd`, and score in NFC; `none` converts nothing. None does as the
            checkpoint does.
        generation: Settings of `generate`, such as `{"num_beams": 4}`.
        checkpoint_settings: Take those that are not given from the model's generation config.
        seed: For sampling.
        device: None takes the GPU if there is one.
        dtype: `fp32`, `bf16`, `fp16`, or by default `auto`.
        compile: Use `torch.compile`.
        hub: How to reach the Hub.
        reading: How to read the data.

    Example:
        >>> result = myt5_hf.evaluate("tuned", {"fr": [("one", "un"), ("two", "deux")]})
        >>> result.score, result.predictions
        (100.0, {'fr': ['un', 'deux']})
    """
    check_positive(limit=limit)
    options = data_options(reading, (hub or {}).get("token"))
    given: dict[str, Any] = dict(generation or {})
    if given.setdefault("num_return_sequences", 1) != 1:
        raise MyT5Error("evaluate scores one output for each input, so it takes no num_return_sequences")

    # All that can be wrong with the arguments or the data is found before the weights are loaded.
    opened = open_checkpoint(model, hub) if isinstance(model, (str, os.PathLike)) else model
    record = read_record(opened.config)
    given["normalise"] = choose_form(normalise or given.get("normalise"), record)
    task = task or record.get("finetuning", {}).get("task")
    if not task:
        raise MyT5Error("the model records no task that it was fine-tuned on; name one, as task=")
    check_task(task)
    scores_held_out = options.validation_share and canonical_split(split) != "train"
    split_name = "validation" if scores_held_out else split
    folder = None if predictions is None else Path(predictions, task, split_name)
    check_writable(folder, force)

    options = options_for_checkpoint(options, record)
    with task_files(data) as path:
        found = require_parts(open_split(task, path, split, options), path, options.languages)
        if task == "translation":
            _assign_prefixes(found, opened)
        examples = {language: rows[:limit] for language, rows in found.read().items()}
    show(found.summary())
    if options.target_language and not any(part.prefix for part in found.parts):
        warnings.warn(
            "--target-language only names the data's language in the results: it is not told to the "
            "model, which gets no target-language prefix here",
            stacklevel=2,
        )

    from myt5_hf.scoring.evaluation import evaluate_task, write_predictions

    with ready(opened, tokenizer, "auto", device, dtype, compile) as (loaded, tokenizer):
        settings = completed_settings(loaded, given, checkpoint_settings)
        with seeded(loaded, settings, seed):
            figures, texts = evaluate_task(loaded, tokenizer, task, examples, **settings)

    if folder:
        by_file_name = {part.label or part.name: texts[part.name] for part in found.parts}
        write_predictions(folder, by_file_name)
    held_out_share = options.validation_share if scores_held_out else None
    result = Evaluation(figures | {"bad_records": found.bad_records, "validation_share": held_out_share})
    result.predictions = texts
    return result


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
            stacklevel=3,
        )


def _targets(task: str, targets: TaskData, split: str, options: DataOptions) -> list[str]:
    """The targets of a task's data, or of a plain list of them."""
    if not isinstance(targets, (str, os.PathLike, Mapping)) and not is_table(targets):
        rows = list(targets)
        if not rows or not isinstance(rows[0], Mapping):
            return _plain_targets(task, rows, options)
        targets = rows  # an iterator cannot be read twice
    with task_files(targets) as path:
        return read_targets(task, path, options=options, split=split)


def _plain_targets(task: str, rows: list[Any], options: DataOptions) -> list[str]:
    if options.columns or options.languages:
        raise MyT5Error("the targets are plain texts, so they have no columns or languages to choose")
    refuse_dividing("the targets are plain texts", options)
    if task != "qa_in_lang":
        return texts_of(rows, "the targets")
    targets: list[str] = []
    for row in rows:
        answers = [row] if isinstance(row, str) else texts_of(row, "the answers")
        targets.append(Answers.of(answers or [NO_ANSWER]))
    return targets
