"""Prints results."""

import json
import re
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from myt5_hf.diagnostics import visible
from myt5_hf.files.outputs import write_json
from myt5_hf.files.streams import STDIO
from myt5_hf.reporting.cells import Table, cell_text


def json_line(record: dict[str, Any]) -> str:
    """JSON lets through the controls above ASCII, on which terminals act and at which `splitlines` splits."""
    return re.sub("[\x7f-\x9f\u2028\u2029]", lambda c: f"\\u{ord(c[0]):04x}", json.dumps(record, ensure_ascii=False))


def print_table(rows: Table) -> None:
    from wcwidth import wcswidth

    header = [name.replace("_", " ") for name in rows[0]]
    lines = [[visible(cell) for cell in line] for line in (header, *(map(cell_text, row.values()) for row in rows))]
    widths = [max(map(wcswidth, column)) for column in zip(*lines, strict=True)]
    is_text = [isinstance(value, (str, bool)) for value in rows[0].values()]
    for line in lines:
        gaps = (" " * (width - wcswidth(cell)) for cell, width in zip(line, widths, strict=True))
        print(
            "  ".join(c + gap if left else gap + c for c, gap, left in zip(line, gaps, is_text, strict=True)).rstrip()
        )


def deliver(args: Namespace, result: Any, *parts: Table | str) -> None:
    """Saves the result if `--output` asks, then prints it as JSON or as these tables and lines."""
    if getattr(args, "output", None):
        write_json(args.output, result, args.force)
    if args.json:
        write_json(STDIO, result)
        return
    for index, part in enumerate(filter(None, parts)):
        print(end="\n" * (index > 0))
        print(part) if isinstance(part, str) else print_table(part)


def with_progress(lines: Iterable[Any], count: Callable[[Any], int] = lambda line: 1) -> Iterator[Any]:
    """A count of lines on a terminal. Elsewhere tqdm is not even imported, for a quick start."""
    if not sys.stderr.isatty() or sys.stdout.isatty():
        yield from lines
        return
    from tqdm import tqdm

    with tqdm(unit=" lines", delay=0.5) as bar:
        for item in lines:
            yield item
            bar.update(count(item))
