"""Generate predictions for a dataset and score them."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from myt5_hf.cli import data_options, generation_options, options
from myt5_hf.cli.generation_options import given_settings
from myt5_hf.cli.printing import deliver
from myt5_hf.diagnostics import visible
from myt5_hf.files.outputs import check_writable

if TYPE_CHECKING:
    from myt5_hf.api.results import WrongExample


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the arguments of `myt5 evaluate`."""
    add = parser.add_argument
    add(
        "--task",
        choices=options.TASKS,
        help="the task; pairs is for your own inputs and targets (default: the model's task)",
    )
    add("--model", required=True, metavar="MODEL", help="the model to evaluate: a folder or Hub name")
    add(
        "--data",
        required=True,
        type=Path,
        metavar="PATH",
        help="the data to evaluate on: a folder, a file or a Hub dataset",
    )
    add(
        "--split",
        default="test",
        help="the split to score (default: test, or the rows that --validation-share holds out)",
    )
    add("--predictions", type=Path, metavar="DIR", help="write the predictions to DIR/<task>/<split>/<language>.jsonl")
    add("--limit", type=options.positive, metavar="COUNT", help="use only the first COUNT examples of each language")
    options.add_metric(parser, default="the metric chosen in fine-tuning, or else the task's metric")
    add(
        "--errors",
        type=options.positive,
        metavar="COUNT",
        help="show the COUNT worst examples, with the differences marked",
    )
    data_options.add_task_data(parser)
    data_options.add_corrupt(parser, "as in the model's training, unless the data has pairs")
    options.add_normalise(parser)
    generation_options.add_generation(parser)
    options.add_result(parser)


def run(args: Namespace) -> None:
    """Prints each language's score, and the averages."""
    from myt5_hf.api.scores import evaluate
    from myt5_hf.scoring.metrics import copying_note, metric_label, normalisation_note

    check_writable(args.output, args.force)
    result = evaluate(
        args.model,
        args.data,
        task=args.task,
        metric=args.metric,
        errors=args.errors,
        split=args.split,
        limit=args.limit,
        predictions=args.predictions,
        force=args.force,
        generation=given_settings(args),
        checkpoint_settings=args.checkpoint_settings,
        seed=args.seed,
        device=args.device,
        dtype=args.dtype,
        compile=args.compile,
        hub=options.hub_arguments(args),
        **data_options.data_arguments(args),
    )

    averages = {
        "average": result.score,
        "low-resource average": result.low_resource_score,
        "ms per example": result.ms_per_example,
    }
    notes = [f"The metric is {metric_label(result.metric)}. Scores are percentages."]
    notes += [normalisation_note(result), copying_note(result.metric, result.score, result.copy_score)]
    if result.validation_share:
        notes.append(f"Only the rows that --validation-share {result.validation_share} holds out were scored.")
    if result.not_averaged:
        notes.append(f"Code-switched, so left out of the averages: {', '.join(result.not_averaged)}")
    unknown = result.unknown_tokens
    if unknown and (unknown.inputs or unknown.targets):
        notes.append(
            f"<unk> is in {unknown.inputs:,} inputs and {unknown.targets:,} targets, so a perfect model "
            f"with this tokenizer would score {unknown.best_score:.2f}."
        )
    if result.errors is not None:
        notes += _error_paragraphs(result.errors)
    deliver(args, result, [*result.languages], [averages], *notes, result.signature)


def _error_paragraphs(errors: "list[WrongExample]") -> list[str]:
    if not errors:
        return ["Every prediction equals its target."]
    paragraphs = ["The worst examples. Text in [-…-] is only in the target, and text in {+…+} only in the prediction."]
    for error in errors:
        lines = [f"{error.language}, example {error.example:,}, edit distance {error.edits:,}"]
        lines += [f"  {key:12}{error[key]}" for key in ("input", "target", "prediction", "difference")]
        paragraphs.append("\n".join(map(visible, lines)))
    return paragraphs
