"""Prints results on standard output, as aligned tables or as JSON."""

import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, TypeVar

from myt5_hf.diagnostics import progress_bar, visible
from myt5_hf.files.outputs import json_text, write_json
from myt5_hf.files.streams import STDIO
from myt5_hf.reporting.formatting import Table, cell_text

if TYPE_CHECKING:
    from tqdm import tqdm

Item = TypeVar("Item")


def deliver(args: Namespace, result: object, *parts: Table | str) -> None:
    """Saves the result if `--output` asks, then prints it as JSON or as these tables and lines."""
    if getattr(args, "output", None):
        write_json(args.output, result, args.force)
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
    from wcwidth import wcswidth

    lines = [[visible(name.replace("_", " ")) for name in rows[0]]]
    for row in rows:
        lines.append([visible(cell_text(value)) for value in row.values()])
    # Widths are counted in the terminal's cells, of which a Han character takes two and an accent none.
    widths = [max(map(wcswidth, column)) for column in zip(*lines, strict=True)]
    is_text = [isinstance(value, (str, bool)) for value in rows[0].values()]
    for line in lines:
        cells = []
        for cell, width, to_the_left in zip(line, widths, is_text, strict=True):
            gap = " " * (width - wcswidth(cell))
            cells.append(cell + gap if to_the_left else gap + cell)
        print("  ".join(cells).rstrip())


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
