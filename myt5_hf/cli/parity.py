"""Measure lengths, parity to English and compression on parallel text."""

from argparse import ArgumentParser, Namespace
from dataclasses import dataclass
from typing import Annotated

from myt5_hf.cli.flags import add_flags, given
from myt5_hf.cli.printing import SavingResult, deliver
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import check_writable, write_csv
from myt5_hf.files.streams import STDIO
from myt5_hf.jobs.measuring import MeasureParity
from myt5_hf.reporting.formatting import Table
from myt5_hf.settings import Flag

# Compression is measured against UTF-8, so these say little. JSON and CSV have them.
_HIDDEN_COLUMNS = ("utf8_compression_pct", "characters_compression_pct")


@dataclass(frozen=True, kw_only=True)
class _Outputs(SavingResult):
    csv: Annotated[str | None, Flag(metavar="FILE", nargs="?", const=STDIO)] = None
    """Write a CSV file with one row per language. Without FILE, print it."""


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the command's flags."""
    add_flags(parser, MeasureParity, _Outputs)


def run(args: Namespace) -> None:
    """Measures the text, and prints tables of the languages, their groups and the encodings."""
    from myt5_hf.api.parallel_measures import parity
    from myt5_hf.scoring.parity import flat_rows

    if args.json and args.csv == STDIO:
        raise MyT5Error("--json and --csv cannot both print; give --csv a file name")
    for path in (args.result_file, args.csv):
        check_writable(path, args.force)
    result = parity(**given(args, MeasureParity))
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
