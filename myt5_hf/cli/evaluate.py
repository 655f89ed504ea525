"""Generate for a whole task and score it."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from myt5_hf.cli import options
from myt5_hf.cli.models import generation_settings, load_for_inference
from myt5_hf.cli.printing import deliver
from myt5_hf.inputs.outputs import check_writable


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--task", choices=options.TASKS, required=True)
    parser.add_argument("--model", required=True, metavar="M")
    parser.add_argument("--data", required=True, type=Path, metavar="DIR", help="a folder of splits, or one file")
    parser.add_argument("--split", choices=("train", "validation", "test"), default="test")
    parser.add_argument("--predictions", type=Path, metavar="DIR", help="write DIR/<task>/<split>/<language>.jsonl")
    parser.add_argument("--limit", type=options.positive, metavar="N", help="only each language's first examples")
    options.add_languages(parser)
    options.add_encoding(parser)
    options.add_generation(parser)
    options.add_result(parser)


def run(args: Namespace) -> None:
    folder = args.predictions and args.predictions / args.task / args.split
    for path in (args.output, folder):
        check_writable(path, args.force)
    model, tokenizer = load_for_inference(args)
    from myt5_hf.finetuning.evaluation import evaluate_task, uses_prefix, write_predictions
    from myt5_hf.finetuning.tasks import read_split, require_split

    examples = read_split(
        args.task, args.data, args.split, args.languages, uses_prefix(model, args.task), args.encoding
    )
    require_split(examples, args.data, args.split, args.languages)
    examples = {language: found[: args.limit] for language, found in examples.items()}
    result, predictions = evaluate_task(model, tokenizer, args.task, examples, **generation_settings(args, model))
    if folder:
        write_predictions(folder, predictions)
    averages = {"average": result["score"], "low-resource average": result["low_resource_score"]}
    deliver(
        args,
        result,
        result["languages"],
        [averages | {"ms per example": result["ms_per_example"]}],
        result["signature"],
    )
