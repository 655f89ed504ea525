"""Show what a model would be trained on, and what was detected in the files."""

from argparse import ArgumentParser, Namespace

from myt5_hf.cli import data_options, options
from myt5_hf.cli.printing import json_line
from myt5_hf.diagnostics import show


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("data", metavar="PATH", help="a folder, a file or a data set on the Hub")
    parser.add_argument("--task", choices=options.TASKS, required=True, help="pairs: your own input and target")
    parser.add_argument("--split", default="train", help="(default: train, or the one file given)")
    parser.add_argument("--limit", type=options.positive, metavar="N", help="print only each language's first examples")
    parser.add_argument("--no-prefix", action="store_true", help="as with --set target_language_prefix=false")
    parser.add_argument("--token", help="(default: HF_TOKEN or the stored login)")
    data_options.add_task_data(parser)


def run(args: Namespace) -> None:
    from myt5_hf.data.examples import open_split, require_parts
    from myt5_hf.data.prefixes import assign_prefixes

    split = open_split(args.task, args.data, args.split, data_options.data_options(args))
    require_parts(split, args.data, args.languages)
    if args.task == "translation" and not args.no_prefix:
        assign_prefixes(split)
    for part in split.parts:
        for index, example in enumerate(split.examples(part)):  # all are read, so that the counts are true
            if args.limit is None or index < args.limit:
                print(json_line({"language": part.name, **example._asdict()}))
    show(split.summary())
