"""The options that say how to read a task's data."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from typing import TYPE_CHECKING, cast

from myt5_hf.cli.options import TASKS, add_encoding, add_languages, names, share

if TYPE_CHECKING:
    from myt5_hf.api.arguments import DataArguments
    from myt5_hf.data.examples import DataOptions


def add_columns(parser: ArgumentParser, target: bool = True) -> None:
    kinds = "a name, a number from 1, or a language"
    parser.add_argument("--input-column", action="append", default=[], metavar="C", help=f"{kinds}; may be repeated")
    if target:
        parser.add_argument("--target-column", metavar="C", help=kinds)
        parser.add_argument("--tags", type=names, default=[], metavar="O,B-X", help="names for tags that are numbers")
    parser.add_argument("--header", action=BooleanOptionalAction, help="whether a table's first row names its columns")
    parser.add_argument("--config", metavar="NAME", help="a Hub data set's configuration, or a spreadsheet's sheet")
    add_encoding(parser)


def add_quotes(parser: ArgumentParser) -> None:
    """Adds `--quotes`, for a command that may read a table."""
    parser.add_argument(
        "--quotes",
        choices=("auto", "spreadsheet", "text"),
        default="auto",
        help="whether quotes in a table enclose cells, or are text (default: told from the whole file)",
    )


def add_model_inputs(parser: ArgumentParser) -> None:
    parser.add_argument("--target-language", metavar="CODE", help="for a translation model trained with prefixes")
    parser.add_argument("--task", choices=TASKS, help="how to read the input file (default: the model's task)")
    add_columns(parser, target=False)


def add_task_data(parser: ArgumentParser) -> None:
    add_columns(parser)
    add_languages(parser)
    parser.add_argument("--target-language", metavar="CODE", help="the data's language, if its name does not say")
    parser.add_argument("--skip-bad-records", action="store_true", help="count them instead of stopping")
    parser.add_argument("--validation-share", type=share, metavar="X", help="of the training data, to hold out")


def data_arguments(args: Namespace) -> "DataArguments":
    from myt5_hf.api.arguments import DataArguments

    return cast(DataArguments, {name: getattr(args, name) for name in DataArguments.__annotations__ if name in args})


def data_options(args: Namespace) -> "DataOptions":
    from myt5_hf.api import arguments

    return arguments.data_options(data_arguments(args), getattr(args, "token", None))
