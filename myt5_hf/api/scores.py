"""`score`, which scores predictions that are given."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, cast

from myt5_hf.api.results import Score
from myt5_hf.data.columns import NO_ANSWER
from myt5_hf.data.in_memory import TaskData, is_table, task_files, texts_of
from myt5_hf.data.options import DataOptions
from myt5_hf.data.table_rows import read_submission
from myt5_hf.data.tasks import Answers
from myt5_hf.data.text_lists import (
    has_prediction_column,
    mostly_have_tabs,
    read_inputs_of_targets,
    read_model_inputs,
    read_predictions,
    read_targets,
    refuse_dividing,
)
from myt5_hf.diagnostics import visible
from myt5_hf.errors import MyT5Error
from myt5_hf.files.streams import PathLike, rereadable
from myt5_hf.jobs.measuring import ScorePredictions
from myt5_hf.scoring.metrics import accepted_answers, choose_metric
from myt5_hf.settings import job


@job(ScorePredictions)
def score(settings: ScorePredictions) -> Score:
    """Scores predictions against targets, as `myt5 score` does. It needs no torch.

    Example:
        >>> result = myt5_hf.score(["PER: Amina"], ["PER: Amina $$ LOC: Kano"], task="ner")
        >>> round(result.score, 1), result["metric"]
        (66.7, 'span_f1')
        >>> result = myt5_hf.score(["rain fell"], ["rain falls"], metric="cer", inputs=["ra in fell"])
        >>> result.score, result.copy_score
        (20.0, 30.0)
    """
    task = settings.task
    metric = choose_metric(task, settings.metric)
    options = DataOptions.of(settings)
    gold = _read_gold(task, settings.targets, settings.split, options)
    texts = _read_predictions(settings.predictions, gold, settings)

    result = metric.report(texts, gold.targets, settings.resamples)
    unchanged = gold.inputs if settings.inputs is None else _read_inputs(task, settings.inputs, gold, options)
    if unchanged is not None:
        result["copy_score"] = metric.score(unchanged, gold.targets)
    if settings.against is not None:
        others = _read_predictions(settings.against, gold, settings)
        result |= metric.comparison(texts, others, gold.targets, settings.resamples)
    return Score(result)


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
            stacklevel=5,
        )


# Reading what `score` is given


class _Gold(NamedTuple):
    """What predictions are scored against."""

    name: str
    targets: list[str]
    inputs: list[str] | None = None
    path: PathLike | None = None

    def check_count(self, source: PathLike, count: int, what: str) -> None:
        """Refuses a list that does not have one item for each target."""
        if count != len(self.targets):
            raise MyT5Error(f"{source} has {count} {what}, but {self.name} has {len(self.targets)} targets")


def _read_predictions(predictions: PathLike | Iterable[str], gold: _Gold, settings: ScorePredictions) -> list[str]:
    if not isinstance(predictions, (str, os.PathLike)):
        if settings.prediction_column is not None and predictions is settings.predictions:
            raise MyT5Error("the predictions are plain texts, so they have no column to choose")
        return texts_of(predictions, "the predictions")
    texts = _predictions_in(rereadable(predictions), gold, settings)
    gold.check_count(predictions, len(texts), "predictions")
    _warn_of_escapes(predictions, texts, gold.targets)
    if mostly_have_tabs(texts) and not mostly_have_tabs(gold.targets):
        warnings.warn(
            f"the predictions in {predictions} have tabs and the targets do not, but each whole line is scored; "
            "if the lines repeat their inputs, keep only the predictions, as with `cut -f2`",
            stacklevel=4,
        )
    return texts


def _predictions_in(path: PathLike, gold: _Gold, settings: ScorePredictions) -> list[str]:
    options = DataOptions.of(settings)
    column = None if settings.prediction_column is None else str(settings.prediction_column)
    # The gold file itself would only ever score its own targets.
    is_gold = gold.path and os.path.exists(path) and os.path.exists(gold.path) and os.path.samefile(path, gold.path)
    if column or (gold.path and not is_gold and not has_prediction_column(path, options)):
        submitted = read_submission(settings.task, path, gold.path, options, column)
        if submitted is not None:
            return submitted
    return list(read_predictions(path, options))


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
        inputs = read_inputs_of_targets(task, path, targets, options, split)
        return _Gold(name, targets, inputs, path if isinstance(data, (str, os.PathLike)) else None)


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
    return _Gold(first.name, targets, with_inputs[0].inputs if with_inputs else None, first.path)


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
