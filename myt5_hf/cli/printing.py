"""Prints results on standard output, as aligned tables or as JSON."""

import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, TypeVar

from myt5_hf.diagnostics import progress_bar, visible
from myt5_hf.files.outputs import json_text, write_json
from myt5_hf.files.streams import STDIO
from myt5_hf.jobs.shared import Replacing
from myt5_hf.reporting.formatting import Table, cell_text
from myt5_hf.settings import Flag

if TYPE_CHECKING:
    from tqdm import tqdm

Item = TypeVar("Item")


@dataclass(frozen=True, kw_only=True)
class Printing:
    """For a command that reports figures."""

    json: bool = False
    """Print the result as JSON."""


@dataclass(frozen=True, kw_only=True)
class SavingResult(Printing, Replacing):
    """For a command whose result a report can show."""

    result_file: Annotated[str | None, Flag("-o", "--output", metavar="FILE")] = None
    """Save the result to this JSON file, which `myt5 report` can read."""


def deliver(args: Namespace, result: object, *parts: Table | str) -> None:
    """Saves the result if the flags of `SavingResult` ask, then prints it as JSON or as these tables and lines."""
    if getattr(args, "result_file", None):
        write_json(args.result_file, result, args.force)
    if args.json:
        write_json(STDIO, result)
        return
    for index, part in enumerate(filter(None, parts)):
        if index > 0:
            print()
        if isinstance(part, str):
            print(part)
        else:
            print_table(part)


def print_table(rows: Table) -> None:
    """Prints rows under their keys, with text aligned to the left and numbers to the right."""
    from tabulate import tabulate

    # The heading is an ordinary row, as tabulate would widen the columns under a real one.
    lines = [[name.replace("_", " ") for name in rows[0]], *(map(cell_text, row.values()) for row in rows)]
    cells = [list(map(visible, line)) for line in lines]
    sides = ["left" if isinstance(value, (str, bool)) else "right" for value in rows[0].values()]
    print(tabulate(cells, tablefmt="plain", colalign=sides, disable_numparse=True, preserve_whitespace=True))


def json_line(record: Mapping[str, object]) -> str:
    """Writes a record as one line of JSON that is safe to show in a terminal."""
    return json_text(record)


def with_progress(lines: Iterable[Item], count: Callable[[Item], int] = lambda line: 1) -> Iterator[Item]:
    """Passes items on, and counts their lines on a terminal. Elsewhere it does not even import tqdm."""
    if not sys.stderr.isatty() or sys.stdout.isatty():
        yield from lines
        return
    bar: tqdm[Item] = progress_bar(unit=" lines", delay=0.5)
    with bar:
        for item in lines:
            yield item
            bar.update(count(item))
