"""Measure lengths, parity to English and compression on parallel text."""

from argparse import ArgumentParser, Namespace

from myt5_hf.cli import data_options, options
from myt5_hf.cli.printing import deliver
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import check_writable, write_csv
from myt5_hf.files.streams import STDIO
from myt5_hf.reporting.formatting import Table

# Compression is measured against UTF-8, so these say little. JSON and CSV have them.
_HIDDEN_COLUMNS = ("utf8_compression_pct", "characters_compression_pct")


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the command's flags."""
    options.add_flores(parser)
    data_options.add_quotes(parser)
    options.add_byte_maps(parser)
    parser.add_argument(
        "--compare",
        action="append",
        default=[],
        metavar="TOKENIZER",
        help="also measure this subword tokenizer: a tokenizer.json or a Hub name; may be repeated",
    )
    parser.add_argument(
        "--reference", metavar="LANGUAGE", help="the language that the others are compared with (default: English)"
    )
    parser.add_argument(
        "--csv",
        nargs="?",
        const=STDIO,
        metavar="FILE",
        help="write a CSV file with one row per language (without FILE: print it)",
    )
    options.add_result(parser)


def run(args: Namespace) -> None:
    """Measures the text, and prints tables of the languages, their groups and the encodings."""
    from myt5_hf.api.parallel_measures import parity
    from myt5_hf.scoring.parity import flat_rows

    if args.json and args.csv == STDIO:
        raise MyT5Error("--json and --csv cannot both print; give --csv a file name")
    for path in (args.output, args.csv):
        check_writable(path, args.force)
    result = parity(
        args.flores,
        byte_maps=args.byte_maps,
        reference=args.reference,
        languages=args.languages,
        compare=args.compare,
        split=args.split,
        encoding=args.encoding,
        quotes=args.quotes,
    )
    languages = flat_rows(result.languages, "language")
    if args.csv:
        write_csv(args.csv, languages, args.force)
    if args.csv == STDIO:
        deliver(args, result)
        return

    groups = flat_rows(result.groups, "group")
    encodings = [{"encoding": name, **figures} for name, figures in result.summary.items()]
    note = ""
    if result.spelled:
        note = "The figures for myte are of spelled text, as this inventory writes no codes."
    deliver(args, result, _for_reading(languages), _for_reading(groups), encodings, note)


def _for_reading(rows: Table) -> Table:
    return [{_heading(key): row[key] for key in row if key not in _HIDDEN_COLUMNS} for row in rows]


def _heading(key: str) -> str:
    if key.endswith("_pct"):
        return key.removesuffix("_pct") + " %"
    return key
