"""Download a checkpoint from the Hub into a folder."""

from argparse import ArgumentParser, Namespace

from myt5_hf.cli.flags import add_flags, given
from myt5_hf.jobs.sharing import Pull


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the command's flags."""
    add_flags(parser, Pull)


def run(args: Namespace) -> None:
    """Pulls the checkpoint, and prints its folder."""
    from myt5_hf.api.sharing import pull

    print(pull(**given(args, Pull)))
