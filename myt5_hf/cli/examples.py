"""Show what a model would be trained on, and what was detected in the files."""

from argparse import ArgumentParser, Namespace

from myt5_hf.cli import data_options, options
from myt5_hf.cli.printing import json_line
from myt5_hf.diagnostics import show


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the flags of `myt5 examples`."""
    add = parser.add_argument
    add("data", metavar="PATH", help="the data to show: a folder, a file or a Hub dataset")
    add(
        "--task",
        choices=options.TASKS,
        default="pairs",
        help="the task (default: pairs, for your own inputs and targets)",
    )
    add("--split", default="train", help="the split to show (default: train, or the single file that is given)")
    add("--limit", type=options.positive, metavar="COUNT", help="print only the first COUNT examples of each language")
    add(
        "--no-prefix",
        action="store_true",
        help="leave out the translation prefix, like --set target_language_prefix=false in finetune",
    )
    add("--language-prefix", action="store_true", help="start each input with its language, as in 'kor: '")
    add("--token", help="your Hub access token (default: HF_TOKEN or the stored login)")
    data_options.add_task_data(parser)
    data_options.add_corrupt(parser)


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
