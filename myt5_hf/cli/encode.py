"""Encode text: a line of ids for each line."""

from argparse import ArgumentParser, Namespace

from myt5_hf.cli import options
from myt5_hf.cli.printing import with_progress
from myt5_hf.codec.layout import BYTE_OFFSET, EOS_ID
from myt5_hf.errors import MyT5Error
from myt5_hf.inputs.id_lines import FORMATS, format_line
from myt5_hf.inputs.outputs import write_file
from myt5_hf.inputs.streams import STDIO
from myt5_hf.inputs.text import read_lines


def add_line_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("files", nargs="*", default=[STDIO], metavar="FILE", help="(default: standard input)")
    parser.add_argument("-o", "--output", default=STDIO, metavar="F")
    parser.add_argument("--format", choices=FORMATS, default="ids", help="model ids, or MYTE bytes in hex")
    options.add_byte_maps(parser)
    options.add_encoding(parser)
    options.add_force(parser)


def add_arguments(parser: ArgumentParser) -> None:
    add_line_arguments(parser)
    parser.add_argument("--eos", action="store_true", help="end each line with the eos id, as the tokenizer does")


def run(args: Namespace) -> None:
    from myt5_hf.codec.codec import load_codec

    if args.eos and args.format == "hex":
        raise MyT5Error("--eos needs --format ids, as the eos is not a byte")
    codec = load_codec(args.byte_maps)
    names, eos = [str(byte + BYTE_OFFSET) for byte in range(256)], str(EOS_ID) if args.eos else None
    with write_file(args.output, args.force) as output:
        for file in args.files:
            for line in with_progress(read_lines(file, args.encoding)):
                output.writelines(map(str.encode, format_line(codec.encode(line), args.format, names, eos)))
                if file == args.output == STDIO:
                    output.flush()
