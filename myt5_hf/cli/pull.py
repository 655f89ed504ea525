"""Download a checkpoint from the Hub into a folder."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from myt5_hf.cli import options
from myt5_hf.hub.locations import hub_options


def add_arguments(parser: ArgumentParser) -> None:
    """Declares the arguments of `myt5 pull`."""
    parser.add_argument(
        "name",
        metavar="NAME",
        help="the model to get: myt5-mini, myt5-small, myt5-base, myt5-large or any Hub repository",
    )
    parser.add_argument(
        "-o", "--output", type=Path, metavar="DIR", help="the folder to write (default: the model's name)"
    )
    parser.add_argument("--tokenizer-only", action="store_true", help="download the tokenizer without the weights")
    options.add_hub(parser)
    options.add_force(parser)


def run(args: Namespace) -> None:
    """Pulls the checkpoint, and prints its folder."""
    from myt5_hf.publishing.pulling import pull

    hub = hub_options(vars(args))
    folder = pull(args.name, args.output, args.tokenizer_only, args.force, **hub)
    print(folder)
