"""Show a text's morphemes, or how well the inventories fit a file."""

import os
import warnings
from argparse import ArgumentParser, Namespace

from myt5_hf.cli import options
from myt5_hf.cli.data_options import add_quotes
from myt5_hf.cli.printing import deliver
from myt5_hf.errors import MyT5Error

_NO_CAUSE = "Found no unknown script, no Zawgyi, no decomposed letters and no words in capitals."
# With the bundled inventory, English has about 0.7 of its length in UTF-8.
_HARDLY_COMPRESSED = 0.85


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the command's arguments."""
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("text", nargs="?", metavar="TEXT", help="the text to split into morphemes")
    source.add_argument(
        "--file",
        metavar="FILE",
        help="report this file's length with each inventory, and what makes it long",
    )
    parser.add_argument(
        "--input-column",
        metavar="COLUMN",
        help="the column of a table that holds the text (default: text)",
    )
    options.add_encoding(parser)
    add_quotes(parser)
    options.add_byte_maps(parser)
    options.add_json(parser)


def run(args: Namespace) -> None:
    """Inspects the file or the text."""
    if args.file is not None:
        _show_fit(args)
    elif args.input_column or args.encoding or args.quotes != "auto":
        raise MyT5Error("--quotes, --input-column and --encoding are for --file")
    else:
        _show_morphemes(args)


def _show_fit(args: Namespace) -> None:
    from myt5_hf.codec.codec import load_codec
    from myt5_hf.data.documents import read_documents
    from myt5_hf.files.streams import rereadable
    from myt5_hf.inspection.fit import measure_fit

    column = args.input_column or "text"
    documents = read_documents(rereadable(args.file), column, args.encoding, quotes=args.quotes)
    result = measure_fit(documents, load_codec(args.byte_maps))
    rows = [
        {"inventory": name, "bytes": row["bytes"], "of UTF-8": row["of_utf8"]}
        for name, row in result["lengths"].items()
    ]
    findings = [f"{cause['found']} {cause['advice']}" for cause in result["causes"]]
    if not findings:
        findings = [_NO_CAUSE]
        share = result["lengths"][result["inventory"]]["of_utf8"]
        if share > _HARDLY_COMPRESSED and not result["spelled"] and result["inventory"] != "utf8":
            findings.append(
                f"But {result['inventory']} hardly shortens this text. "
                "If that is because it lacks the text's words, `myt5 inventory extend` can add them."
            )
    deliver(args, result, rows, *findings)


def _show_morphemes(args: Namespace) -> None:
    from myt5_hf.codec.codec import load_codec
    from myt5_hf.inspection.morphemes import split_morphemes

    if os.path.isfile(args.text):
        warnings.warn(f"this inspects the name {args.text}; for that file's text, pass it with --file", stacklevel=1)
    codec = load_codec(args.byte_maps)
    morphemes = split_morphemes(codec, args.text)
    utf8_bytes = len(args.text.encode())
    myte_bytes = len(codec.encode(args.text))
    result = {
        "utf8_bytes": utf8_bytes,
        "myte_bytes": myte_bytes,
        "spelled": codec.spelled,
        "morphemes": morphemes,
    }
    rows = []
    for morpheme in morphemes:
        text = morpheme["text"].replace(" ", "␣")
        rows.append({"text": text, "UTF-8": morpheme["utf8"], "MYTE": morpheme["myte"]})
    encoding = "spelled MYTE" if codec.spelled else "MYTE"
    deliver(args, result, rows, f"{utf8_bytes} bytes in UTF-8, {myte_bytes} in {encoding}")
