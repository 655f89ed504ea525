"""Show each morpheme of a text with its UTF-8 and MYTE bytes."""

from argparse import ArgumentParser, Namespace

from myt5_hf.cli import options
from myt5_hf.cli.printing import deliver


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("text", metavar="TEXT")
    options.add_byte_maps(parser)
    options.add_json(parser)


def run(args: Namespace) -> None:
    from myt5_hf.codec.codec import load_codec
    from myt5_hf.measures.morphemes import split_morphemes

    codec = load_codec(args.byte_maps)
    rows = split_morphemes(codec, args.text)
    utf8, myte = len(args.text.encode()), len(codec.encode(args.text))
    table = [{"text": row["text"].replace(" ", "␣"), "UTF-8": row["utf8"], "MYTE": row["myte"]} for row in rows]
    result = {"utf8_bytes": utf8, "myte_bytes": myte, "morphemes": rows}
    deliver(args, result, table, f"{utf8} bytes in UTF-8, {myte} in MYTE")
