"""Adapt a ByT5 or MyT5 checkpoint to another inventory by pretraining it further."""

from argparse import ArgumentParser

from myt5_hf.cli.pretrain import add_data_arguments, add_run_arguments, run

# Adapting is pretraining with another recipe, so `run` is that of `myt5 pretrain`.
__all__ = ["add_arguments", "run"]


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the arguments of `myt5 adapt`."""
    parser.add_argument("parent", metavar="MODEL", help="the model to adapt: a folder or Hub name")
    parser.add_argument(
        "--recipe",
        metavar="RECIPE",
        help="a pretraining recipe: its name or a YAML file (default: the recipe for the model's size)",
    )
    add_data_arguments(parser)
    add_run_arguments(parser)
