"""Decode lines of ids to text. Padding and eos are left out."""

from argparse import ArgumentParser, Namespace
from array import array

from myt5_hf.cli.encode import add_line_arguments
from myt5_hf.cli.printing import with_progress
from myt5_hf.codec.layout import EXTRA_IDS
from myt5_hf.errors import MyT5Error
from myt5_hf.inputs.id_lines import parse_ids
from myt5_hf.inputs.outputs import write_file
from myt5_hf.inputs.streams import STDIO, display_name
from myt5_hf.inputs.text import numbered_lines


def add_arguments(parser: ArgumentParser) -> None:
    add_line_arguments(parser)
    parser.add_argument(
        "--errors", choices=("strict", "replace", "ignore"), default="strict", help="for a cut-off or unassigned code"
    )


def run(args: Namespace) -> None:
    from myt5_hf.codec.codec import load_codec

    codec = load_codec(args.byte_maps)
    tokens = (b"", b"", b"<unk>", *[None] * 256, *(b"<extra_id_%d>" % index for index in range(EXTRA_IDS)))
    with write_file(args.output, args.force) as output:
        for file in args.files:
            for number, line in with_progress(numbered_lines(file, args.encoding)):
                try:
                    if args.format == "hex":
                        text = codec.decode(bytes.fromhex(line), args.errors)
                    else:
                        text = codec.decode_rows([array("q", parse_ids(line))], tokens, args.errors)[0]
                except UnicodeDecodeError:
                    problem = "a cut-off or unassigned code; check --byte-maps, or pass --errors replace"
                    raise MyT5Error(f"{display_name(file)}, line {number}: {problem}") from None
                except (ValueError, OverflowError) as error:
                    raise MyT5Error(f"{display_name(file)}, line {number}: {error}") from None
                output.write(text.encode() + b"\n")
                if file == args.output == STDIO:
                    output.flush()
