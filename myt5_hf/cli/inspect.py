"""Show a text's morphemes, or how well the inventories fit a file."""

import os
import warnings
from argparse import ArgumentParser, Namespace
from dataclasses import dataclass
from typing import Annotated

from myt5_hf.cli.flags import add_flags, settings_from
from myt5_hf.cli.printing import Printing, deliver
from myt5_hf.data.options import TextReading
from myt5_hf.errors import MyT5Error
from myt5_hf.jobs.shared import InventoryChoice
from myt5_hf.settings import Flag

_NO_CAUSE = "Found no unknown script, no Zawgyi, no decomposed letters and no words in capitals."
# With the bundled inventory, English has about 0.7 of its length in UTF-8.
_HARDLY_COMPRESSED = 0.85


@dataclass(frozen=True, kw_only=True)
class _Inspect(TextReading, InventoryChoice, Printing):
    text: Annotated[str | None, Flag("text", metavar="TEXT", nargs="?")] = None
    """The text to split into morphemes."""
    file: Annotated[str | None, Flag(metavar="FILE")] = None
    """Report this file's length with each inventory, and what makes it long."""


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the command's flags."""
    add_flags(parser, _Inspect)
    parser.set_defaults(usage_error=parser.error)


def run(args: Namespace) -> None:
    """Inspects the file or the text."""
    settings = settings_from(args, _Inspect)
    if (settings.text is None) == (settings.file is None):
        args.usage_error("one of the arguments TEXT --file is required, and not both")
    if settings.file is not None:
        _show_fit(args, settings)
    elif settings.input_column or settings.encoding or settings.quotes != "auto":
        raise MyT5Error("--quotes, --input-column and --encoding are for --file")
    else:
        _show_morphemes(args)


def _show_fit(args: Namespace, settings: _Inspect) -> None:
    from myt5_hf.codec.codec import load_codec
    from myt5_hf.data.documents import read_documents
    from myt5_hf.files.streams import rereadable
    from myt5_hf.inspection.fit import measure_fit

    column = settings.input_column or "text"
    documents = read_documents(rereadable(args.file), column, settings.encoding, quotes=settings.quotes)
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
