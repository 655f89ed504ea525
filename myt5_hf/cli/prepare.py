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
        help="a new folder, or an unfinished one to resume",
    )
    parser.add_argument(
        "--all",
        action="store_true",
        help="take all the text, not only what the recipe will use",
    )
    parser.add_argument(
        "--part",
        type=_parse_part,
        default=(1, 1),
        metavar="I/N",
        help="this machine's part, from 1/N",
    )
    parser.add_argument(
        "--workers",
        type=options.positive,
        metavar="N",
        help="processes that encode (default: one for each core)",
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
            f"This part is done, and with it {result['lanes_done']} of {result['lanes']} lanes "
            f"(groups of files). The last part to end finishes {args.folder}; if each machine has "
            "its own, copy them into one and run this once more."
        )
    rows = [{"language": language} | row for language, row in result["languages"].items()]
    deliver(args, result, rows, note)


def _parse_part(text: str) -> tuple[int, int]:
    number, _, count = text.partition("/")
    if not (number.isdecimal() and count.isdecimal() and 1 <= int(number) <= int(count)):
        raise ArgumentTypeError(f"expected I/N with I from 1 to N, such as 2/8, not {text!r}")
    return int(number), int(count)
