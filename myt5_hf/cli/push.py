"""Upload a checkpoint's weights, tokenizer, settings and card to the Hub."""

from argparse import ArgumentParser, Namespace

from myt5_hf.cli.flags import add_flags, given
from myt5_hf.cli.printing import Printing, deliver
from myt5_hf.jobs.sharing import Push


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the command's flags."""
    add_flags(parser, Push, Printing)


def run(args: Namespace) -> None:
    """Pushes the checkpoint, and prints its files and the commit's URL."""
    from myt5_hf.api.sharing import push

    result = push(**given(args, Push))
    files = [{"file": name, "bytes": size} for name, size in result.files.items()]
    deliver(args, result, files, result.url or "This was a dry run, so nothing was uploaded.")
