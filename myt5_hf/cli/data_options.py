"""The flags that say how to read data. Their names are those of `DataArguments`."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from typing import TYPE_CHECKING, cast

from myt5_hf.cli.options import TASKS, add_encoding, add_languages, names, share

if TYPE_CHECKING:
    from myt5_hf.api.arguments import DataArguments
    from myt5_hf.data.options import DataOptions

_COLUMN_HELP = "its name, its number (from 1) or its language"


def add_task_data(parser: ArgumentParser) -> None:
    """Adds the flags of a command that reads a task's examples."""
    add = parser.add_argument
    add_columns(parser)
    add_languages(parser)
    add("--target-language", metavar="CODE", help="the language of the targets, if the file names do not show it")
    add(
        "--skip-bad-records",
        action="store_true",
        help="skip and count records that cannot be read, instead of stopping",
    )
    add(
        "--validation-share",
        type=share,
        metavar="SHARE",
        help="hold out this share of the training data for validation, such as 0.1",
    )


def add_corrupt(parser: ArgumentParser, default: str = "the data has pairs") -> None:
    """Adds `--corrupt`, for a command that can make its examples from clean text."""
    parser.add_argument(
        "--corrupt",
        action="append",
        metavar="KIND",
        help="read clean text, and make the inputs by losing its marks, case, spaces or punctuation, or by typos; "
        f"may be repeated (default: {default})",
    )


def add_model_inputs(parser: ArgumentParser) -> None:
    """Adds the flags of a command that reads only the inputs of examples."""
    add = parser.add_argument
    add(
        "--target-language",
        metavar="CODE",
        help="the language to name in each input's prefix, for a model trained with language prefixes",
    )
    add("--task", choices=TASKS, help="the task, which decides how the input file is read (default: the model's task)")
    add_columns(parser, target=False)


def add_columns(parser: ArgumentParser, target: bool = True) -> None:
    """Adds the flags that say how to read a table, with or without those for its targets."""
    add = parser.add_argument
    input_help = f"the input column: {_COLUMN_HELP}; repeat it to join several columns"
    add("--input-column", action="append", default=[], metavar="COLUMN", help=input_help)
    if target:
        add(
            "--target-column",
            action="append",
            metavar="COLUMN",
            help=f"the target column: {_COLUMN_HELP}; repeat it for several references",
        )
        add(
            "--tags",
            type=names,
            default=[],
            metavar="O,B-X",
            help="the names of the tags in order, if the data stores tags as numbers",
        )
    add("--header", action=BooleanOptionalAction, help="whether a table's first row names its columns")
    add("--config", metavar="NAME", help="the configuration of a Hub dataset, or the sheet of a spreadsheet")
    add_encoding(parser)
    add_quotes(parser)


def add_quotes(parser: ArgumentParser) -> None:
    """Adds `--quotes`, for a command that may read a table."""
    parser.add_argument(
        "--quotes",
        choices=("auto", "spreadsheet", "text"),
        default="auto",
        help="whether quotes in a table enclose cells (spreadsheet) or are part of the text (default: auto, which "
        "detects it)",
    )


def data_arguments(args: Namespace) -> "DataArguments":
    """Returns these flags as arguments for a function of the Python API."""
    from myt5_hf.api.arguments import DataArguments

    given = {name: getattr(args, name) for name in DataArguments.__annotations__ if name in args}
    return cast(DataArguments, given)


def data_options(args: Namespace) -> "DataOptions":
    """Returns these flags as the options that the readers take."""
    from myt5_hf.api import arguments

    return arguments.data_options(data_arguments(args), getattr(args, "token", None))
