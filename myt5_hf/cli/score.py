"""Score predictions against targets."""

from argparse import ArgumentParser, Namespace

from myt5_hf.cli import data_options, options
from myt5_hf.cli.printing import deliver


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--task", choices=options.TASKS, required=True, help="it decides the metric")
    parser.add_argument(
        "--gold", required=True, metavar="F", help="a task's file, or a .txt with a target on each line"
    )
    parser.add_argument("--predictions", required=True, metavar="F", help='lines of {"prediction": ...}, or a .txt')
    parser.add_argument("--resamples", type=options.positive, default=1000, metavar="N", help="for the interval")
    parser.add_argument("--split", default="test", help="if the gold is a folder or on the Hub (default: test)")
    data_options.add_task_data(parser)
    options.add_json(parser)


def run(args: Namespace) -> None:
    from myt5_hf.api.scores import score
    from myt5_hf.scoring.metrics import normalisation_note

    reading = data_options.data_arguments(args)
    result = score(args.predictions, args.gold, task=args.task, split=args.split, resamples=args.resamples, **reading)
    low, high = result.interval
    deliver(
        args,
        result,
        f"{result['score']:.2f} (95% interval {low:.2f} to {high:.2f})  {result['signature']}",
        normalisation_note(result),
        f"Character F1: {result['character_f1']:.2f}" if "character_f1" in result else "",
    )
