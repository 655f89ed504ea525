"""Generate for a whole task and score it."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from myt5_hf.cli import data_options, generation_options, options
from myt5_hf.cli.generation_options import given_settings
from myt5_hf.cli.printing import deliver
from myt5_hf.files.outputs import check_writable


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--task", choices=options.TASKS, required=True, help="pairs: your own input and target")
    parser.add_argument("--model", required=True, metavar="M", help="a folder or Hub name")
    parser.add_argument("--data", required=True, type=Path, metavar="PATH", help="a folder, a file or a Hub name")
    parser.add_argument("--split", default="test", help="(default: %(default)s)")
    parser.add_argument("--predictions", type=Path, metavar="DIR", help="write DIR/<task>/<split>/<language>.jsonl")
    parser.add_argument("--limit", type=options.positive, metavar="N", help="only each language's first examples")
    data_options.add_task_data(parser)
    options.add_normalise(parser)
    generation_options.add_generation(parser)
    options.add_result(parser)


def run(args: Namespace) -> None:
    from myt5_hf.api.scores import evaluate
    from myt5_hf.scoring.metrics import normalisation_note

    check_writable(args.output, args.force)
    same = ("task", "split", "limit", "predictions", "force", "checkpoint_settings", "seed", "device", "dtype")
    given = {name: getattr(args, name) for name in (*same, "compile")} | dict[str, Any](
        data_options.data_arguments(args)
    )
    result = evaluate(args.model, args.data, generation=given_settings(args), hub=options.hub_arguments(args), **given)
    averages = {"average": result.score, "low-resource average": result.low_resource_score}
    deliver(
        args,
        result,
        [*result.languages],
        [averages | {"ms per example": result.ms_per_example}],
        normalisation_note(result),
        f"Code-switched, so left out of the averages: {', '.join(result.not_averaged)}" if result.not_averaged else "",
        result.signature,
    )
