"""Encode a corpus once, for pretraining without a network."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path

from myt5_hf.cli import options
from myt5_hf.cli.pretrain import add_recipe_arguments, recipe_of
from myt5_hf.cli.printing import deliver


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the arguments of `myt5 prepare`."""
    add_recipe_arguments(parser)
    parser.add_argument(
        "--output",
        dest="folder",
        required=True,
        type=Path,
        metavar="DIR",
        help="the folder to write: a new one, or an unfinished one to resume",
    )
    parser.add_argument(
        "--all",
        action="store_true",
        help="encode all the text, not only as much as the recipe will use",
    )
    parser.add_argument(
        "--part",
        type=_parse_part,
        default=(1, 1),
        metavar="PART/TOTAL",
        help="encode only this machine's part of the corpus, such as 2/8 for the second of eight",
    )
    parser.add_argument(
        "--workers",
        type=options.positive,
        metavar="COUNT",
        help="number of worker processes (default: one per core)",
    )


def run(args: Namespace) -> None:
    """Prepares this machine's part, and says what comes next."""
    from myt5_hf.pretraining.prepared.writing import prepare
    from myt5_hf.pretraining.starting_point import choose_codec

    recipe = recipe_of(args)
    result = prepare(
        recipe,
        choose_codec(recipe),
        args.folder,
        part=args.part,
        everything=args.all,
        workers=args.workers,
    )
    if result["finished"]:
        note = f"Pass --data {args.folder} to `myt5 pretrain`."
    else:
        note = (
            f"This part is done; {result['lanes_done']} of {result['lanes']} lanes (groups of files) are now encoded. "
            f"The last part to finish completes {args.folder}. If each machine has its own folder, copy them into one "
            "and run this command once more."
        )
    rows = [{"language": language} | row for language, row in result["languages"].items()]
    deliver(args, result, rows, note)


def _parse_part(text: str) -> tuple[int, int]:
    number, _, count = text.partition("/")
    if not (number.isdecimal() and count.isdecimal() and 1 <= int(number) <= int(count)):
        raise ArgumentTypeError(f"expected PART/TOTAL with PART from 1 to TOTAL, such as 2/8, not {text!r}")
    return int(number), int(count)
