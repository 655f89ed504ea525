"""Move a ByT5 or MyT5 checkpoint to another inventory."""

from argparse import ArgumentParser

from myt5_hf.cli.pretrain import add_data_arguments, add_run_arguments, run

# Adapting is pretraining with another recipe, so `run` is that of `myt5 pretrain`.
__all__ = ["add_arguments", "run"]


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the arguments of `myt5 adapt`."""
    parser.add_argument("parent", metavar="MODEL", help="a folder or Hub name")
    parser.add_argument(
        "--recipe",
        metavar="R",
        help="a pretraining recipe (default: the one for the model's size)",
    )
    add_data_arguments(parser)
    add_run_arguments(parser)
