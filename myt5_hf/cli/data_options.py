"""The flags that say how to read data. Their names are those of `DataArguments`."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from typing import TYPE_CHECKING, cast

from myt5_hf.cli.options import TASKS, add_encoding, add_languages, names, share

if TYPE_CHECKING:
    from myt5_hf.api.arguments import DataArguments
    from myt5_hf.data.options import DataOptions

_COLUMN_HELP = "a name, a number from 1, or a language"


def add_task_data(parser: ArgumentParser) -> None:
    """Adds the flags of a command that reads a task's examples."""
    add = parser.add_argument
    add_columns(parser)
    add_languages(parser)
    add("--target-language", metavar="CODE", help="the data's language, if its name does not say")
    add("--skip-bad-records", action="store_true", help="count them instead of stopping")
    add("--validation-share", type=share, metavar="X", help="of the training data, to hold out")


def add_model_inputs(parser: ArgumentParser) -> None:
    """Adds the flags of a command that reads only the inputs of examples."""
    add = parser.add_argument
    add("--target-language", metavar="CODE", help="for a model trained with language prefixes, as in translation")
    add("--task", choices=TASKS, help="how to read the input file (default: the model's task)")
    add_columns(parser, target=False)


def add_columns(parser: ArgumentParser, target: bool = True) -> None:
    """Adds the flags that say how to read a table, with or without those for its targets."""
    add = parser.add_argument
    repeatable = f"{_COLUMN_HELP}; may be repeated"
    add("--input-column", action="append", default=[], metavar="C", help=repeatable)
    if target:
        add("--target-column", action="append", metavar="C", help=f"{repeatable}, for several references")
        add("--tags", type=names, default=[], metavar="O,B-X", help="names for tags that are numbers")
    add("--header", action=BooleanOptionalAction, help="whether a table's first row names its columns")
    add("--config", metavar="NAME", help="a Hub data set's configuration, or a spreadsheet's sheet")
    add_encoding(parser)
    add_quotes(parser)


def add_quotes(parser: ArgumentParser) -> None:
    """Adds `--quotes`, for a command that may read a table."""
    parser.add_argument(
        "--quotes",
        choices=("auto", "spreadsheet", "text"),
        default="auto",
        help="whether a table's quotes enclose cells or are text (default: told from the whole file)",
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
