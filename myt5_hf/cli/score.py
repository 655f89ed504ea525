"""Score predictions against targets."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from myt5_hf.cli import data_options, options
from myt5_hf.cli.printing import deliver
from myt5_hf.diagnostics import visible

if TYPE_CHECKING:
    from myt5_hf.api.results import Score

# The usual level for a p-value, and the one that matches a 95% interval.
_SIGNIFICANCE = 0.05
# A rule of thumb: the bootstrap underestimates the spread of a smaller sample.
_FEWEST_RELIABLE_EXAMPLES = 100


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the arguments of `myt5 score`."""
    add = parser.add_argument
    add(
        "--task",
        choices=options.TASKS,
        default="pairs",
        help="the task, which decides the default metric (default: pairs)",
    )
    add(
        "--gold",
        action="append",
        required=True,
        metavar="FILE",
        help="the targets: a task's data file, or a .txt with one target per line; repeat it for several references",
    )
    add(
        "--predictions",
        required=True,
        metavar="FILE",
        help='the predictions: JSON Lines of {"prediction": ...}, or a .txt with one per line',
    )
    options.add_metric(parser)
    add(
        "--against",
        metavar="FILE",
        help="compare with another system's predictions in this file, using a paired bootstrap test",
    )
    add(
        "--inputs",
        metavar="FILE",
        help="the inputs, if --gold does not have them; the score for copying them unchanged is then reported too",
    )
    add(
        "--resamples",
        type=options.positive,
        default=1000,
        metavar="COUNT",
        help="number of bootstrap samples for the confidence interval",
    )
    add("--split", default="test", help="the split to read, if --gold is a folder or a Hub dataset (default: test)")
    data_options.add_task_data(parser)
    options.add_json(parser)


def run(args: Namespace) -> None:
    """Prints the score, its confidence interval and its signature."""
    from myt5_hf.api.scores import score
    from myt5_hf.scoring.metrics import copying_note, metric_label, normalisation_note

    result = score(
        args.predictions,
        args.gold[0] if len(args.gold) == 1 else [Path(name) for name in args.gold],
        task=args.task,
        metric=args.metric,
        against=args.against,
        inputs=args.inputs,
        split=args.split,
        resamples=args.resamples,
        **data_options.data_arguments(args),
    )

    low, high = result.interval
    summary = f"{result.score:.2f} ({metric_label(result.metric)}; 95% interval {low:.2f} to {high:.2f})"
    summary += f"  {result.signature}"
    notes = [normalisation_note(result), copying_note(result.metric, result.score, result.copy_score)]
    if result.character_f1 is not None:
        notes.append(f"Character F1: {result.character_f1:.2f}")
    if args.against:
        notes.append(_comparison(result, visible(args.against)))
    deliver(args, result, summary, *notes)


def _comparison(result: "Score", other_name: str) -> str:
    from myt5_hf.scoring.metrics import METRICS

    assert result.against_score is not None and result.difference_interval and result.p_value
    if result.p_value >= _SIGNIFICANCE:
        verdict = "The difference may be due to chance."
    elif METRICS[result.metric].is_better(result.score, result.against_score):
        verdict = f"The predictions are significantly better than {other_name}."
    else:
        verdict = f"The predictions are significantly worse than {other_name}."
    if result.p_value < _SIGNIFICANCE and result.examples < _FEWEST_RELIABLE_EXAMPLES:
        verdict += f" But with only {result.examples} examples, its size is uncertain, and the interval is too narrow."
    low, high = result.difference_interval
    return (
        f"{other_name} scores {result.against_score:.2f}. The difference is {result.difference:+.2f} "
        f"(95% interval {low:+.2f} to {high:+.2f}, p = {result.p_value:.3g}). {verdict}"
    )
