"""Show what a model would be trained on, and what was detected in the files."""

from argparse import ArgumentParser, Namespace

from myt5_hf.cli import data_options, options
from myt5_hf.cli.printing import json_line
from myt5_hf.diagnostics import show


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the flags of `myt5 examples`."""
    add = parser.add_argument
    add("data", metavar="PATH", help="a folder, a file or a data set on the Hub")
    add("--task", choices=options.TASKS, required=True, help="pairs: your own input and target")
    add("--split", default="train", help="(default: train, or the one file given)")
    add("--limit", type=options.positive, metavar="N", help="print only each language's first examples")
    add("--no-prefix", action="store_true", help="as with --set target_language_prefix=false")
    add("--language-prefix", action="store_true", help="as for finetune")
    add("--token", help="(default: HF_TOKEN or the stored login)")
    data_options.add_task_data(parser)


def run(args: Namespace) -> None:
    """Prints the examples as JSON Lines, and then logs a summary of the files."""
    from myt5_hf.data.examples import open_split, require_parts
    from myt5_hf.data.prefixes import assign_language_prefixes, assign_prefixes
    from myt5_hf.data.tasks import Answers

    split = open_split(args.task, args.data, args.split, data_options.data_options(args))
    require_parts(split, args.data, args.languages)
    if args.language_prefix:
        assign_language_prefixes(split)
    elif args.task == "translation" and not args.no_prefix:
        assign_prefixes(split)
    for part in split.parts:
        # All examples are read even with a limit, so that the summary's counts are true.
        for index, example in enumerate(split.examples(part)):
            if args.limit is not None and index >= args.limit:
                continue
            record = {"language": part.name, **example._asdict()}
            if isinstance(example.target, Answers) and len(example.target.accepted) > 1:
                record["references"] = example.target.accepted
            print(json_line(record))
    show(split.summary())
