"""Measure lengths, parity to English and compression on parallel text."""

from argparse import ArgumentParser, Namespace

from myt5_hf.cli import options
from myt5_hf.cli.printing import deliver
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import check_writable, write_csv
from myt5_hf.files.streams import STDIO


def add_arguments(parser: ArgumentParser) -> None:
    options.add_flores(parser)
    options.add_byte_maps(parser)
    parser.add_argument("--compare", action="append", default=[], metavar="T", help="a tokenizer.json or a Hub name")
    parser.add_argument("--reference", metavar="LANGUAGE", help="what parity is relative to (default: English)")
    parser.add_argument("--csv", nargs="?", const=STDIO, metavar="F", help="a row for each language")
    options.add_result(parser)


def run(args: Namespace) -> None:
    from myt5_hf.api.parallel_measures import parity
    from myt5_hf.scoring.parity import flat_rows

    if args.json and args.csv == STDIO:
        raise MyT5Error("--json and --csv cannot both print; give --csv a file name")
    for path in (args.output, args.csv):
        check_writable(path, args.force)
    same = ("byte_maps", "reference", "languages", "compare", "split", "encoding")
    result = parity(args.flores, **{name: getattr(args, name) for name in same})
    languages = flat_rows(result.languages, "language")
    if args.csv:
        write_csv(args.csv, languages, args.force)
    hidden = ("utf8_compression_pct", "characters_compression_pct")
    tables = [
        [
            {key.removesuffix("_pct") + " %" * key.endswith("_pct"): row[key] for key in row if key not in hidden}
            for row in rows
        ]
        for rows in (languages, flat_rows(result.groups, "group"))
    ]
    tables.append([{"encoding": name} | figures for name, figures in result.summary.items()])
    note = "The figures for myte are of spelled text, as this inventory writes no codes." if result.spelled else ""
    if args.csv == STDIO:
        deliver(args, result)
    else:
        deliver(args, result, *tables, note)
