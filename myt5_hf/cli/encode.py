"""Encode text into token ids, one line of ids per line of text."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable

from myt5_hf.cli import options
from myt5_hf.cli.printing import with_progress
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import write_file
from myt5_hf.files.streams import STDIO
from myt5_hf.files.text import LineBlock, line_blocks

FORMATS = ("ids", "hex")


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the command's arguments."""
    add_line_arguments(parser)
    meaning = "end each line with the eos id, as the tokenizer does"
    parser.add_argument("--eos", action="store_true", help=meaning)


def run(args: Namespace) -> None:
    """Encodes the files."""
    from myt5_hf.codec.codec import load_codec
    from myt5_hf.codec.lines import encode_block

    if args.eos and args.format == "hex":
        raise MyT5Error("--eos needs --format ids, because the eos token is not a byte")
    codec = load_codec(args.byte_maps)
    convert_lines(args, lambda block: [encode_block(codec, block, args.format, args.eos)])


def add_line_arguments(parser: ArgumentParser) -> None:
    """Adds the arguments that `encode` and `decode` share."""
    add = parser.add_argument
    add("files", nargs="*", default=[STDIO], metavar="FILE", help="the file to read (default: standard input)")
    add("-o", "--output", default=STDIO, metavar="FILE", help="the file to write (default: standard output)")
    add(
        "--format",
        choices=FORMATS,
        default="ids",
        help="the format of the encoded text: token ids, or MYTE bytes in hex",
    )
    options.add_byte_maps(parser)
    options.add_encoding(parser)
    options.add_force(parser)


def convert_lines(
    args: Namespace,
    convert: Callable[[LineBlock], Iterable[bytes | bytearray]],
) -> None:
    """Reads the files in blocks of lines, and writes what `convert` makes of each block."""
    with write_file(args.output, args.force) as output:
        for file in args.files:
            blocks = line_blocks(file, args.encoding)
            for block in with_progress(blocks, lambda block: block.text.count("\n")):
                output.writelines(convert(block))
                if file == STDIO and args.output == STDIO:
                    output.flush()  # a person or a program may be waiting for each line
