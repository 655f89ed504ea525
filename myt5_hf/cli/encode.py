"""Encode text: a line of ids for each line."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable

from myt5_hf.cli import options
from myt5_hf.cli.printing import with_progress
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import write_file
from myt5_hf.files.streams import STDIO
from myt5_hf.files.text import LineBlock, line_blocks


def add_line_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("files", nargs="*", default=[STDIO], metavar="FILE", help="(default: standard input)")
    parser.add_argument("-o", "--output", default=STDIO, metavar="F", help="(default: standard output)")
    parser.add_argument("--format", choices=FORMATS, default="ids", help="model ids, or MYTE bytes in hex")
    options.add_byte_maps(parser)
    options.add_encoding(parser)
    options.add_force(parser)


def add_arguments(parser: ArgumentParser) -> None:
    add_line_arguments(parser)
    parser.add_argument("--eos", action="store_true", help="end each line with the eos id, as the tokenizer does")


def convert_lines(args: Namespace, convert: Callable[[LineBlock], Iterable[bytes | bytearray]]) -> None:
    with write_file(args.output, args.force) as output:
        for file in args.files:
            for block in with_progress(line_blocks(file, args.encoding), lambda block: block.text.count("\n")):
                output.writelines(convert(block))
                if file == args.output == STDIO:
                    output.flush()


def run(args: Namespace) -> None:
    from myt5_hf.codec.codec import load_codec
    from myt5_hf.codec.lines import encode_block

    if args.eos and args.format == "hex":
        raise MyT5Error("--eos needs --format ids, as the eos is not a byte")
    codec = load_codec(args.byte_maps)
    convert_lines(args, lambda block: [encode_block(codec, block, args.format, args.eos)])


FORMATS = ("ids", "hex")
