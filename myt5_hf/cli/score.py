"""Score predictions against targets."""

from argparse import ArgumentParser, Namespace

from myt5_hf.cli import data_options, options
from myt5_hf.cli.printing import deliver


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the arguments of `myt5 score`."""
    add = parser.add_argument
    add("--task", choices=options.TASKS, required=True, help="it decides the metric")
    add("--gold", required=True, metavar="F", help="a task's file, or a .txt with a target on each line")
    add("--predictions", required=True, metavar="F", help='lines of {"prediction": ...}, or a .txt')
    add("--resamples", type=options.positive, default=1000, metavar="N", help="for the interval")
    add("--split", default="test", help="if the gold is a folder or on the Hub (default: test)")
    data_options.add_task_data(parser)
    options.add_json(parser)


def run(args: Namespace) -> None:
    """Prints the score, its confidence interval and its signature."""
    from myt5_hf.api.scores import score
    from myt5_hf.scoring.metrics import normalisation_note

    result = score(
        args.predictions,
        args.gold,
        task=args.task,
        split=args.split,
        resamples=args.resamples,
        **data_options.data_arguments(args),
    )

    low, high = result.interval
    summary = f"{result.score:.2f} (95% interval {low:.2f} to {high:.2f})  {result.signature}"
    notes = [normalisation_note(result)]
    if result.character_f1 is not None:
        notes.append(f"Character F1: {result.character_f1:.2f}")
    deliver(args, result, summary, *notes)
