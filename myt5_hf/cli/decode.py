"""Decode lines of token ids into text, skipping padding and eos."""

from argparse import ArgumentParser, Namespace

from myt5_hf.cli.encode import add_line_arguments, convert_lines


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the command's arguments."""
    add_line_arguments(parser)
    parser.add_argument(
        "--errors",
        choices=("strict", "replace", "ignore"),
        default="strict",
        help="what to do with an incomplete or unassigned code: stop, replace it, or skip it",
    )


def run(args: Namespace) -> None:
    """Decodes the files."""
    from myt5_hf.codec.codec import load_codec
    from myt5_hf.codec.lines import decode_block

    codec = load_codec(args.byte_maps)
    convert_lines(args, lambda block: decode_block(codec, block, args.format, args.errors))
