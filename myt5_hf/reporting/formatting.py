"""Rows and cells of tables, for the terminal and the report alike."""

from typing import Any

from myt5_hf.files.records import Result

Table = list[dict[str, Any]]
"""Rows, each with its values by column name."""


def cell_text(value: object) -> str:
    """Formats a value. A list is a range, and a dict a median with its minimum and maximum."""
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value:,.{_decimals(value)}f}"
    if isinstance(value, list):
        return " to ".join(map(cell_text, value))
    if isinstance(value, dict):
        return f"{cell_text(value['median'])} ({cell_text([value['min'], value['max']])})"
    return str(value)


def _decimals(value: float) -> int:
    if abs(value) >= 10:
        return 1
    if abs(value) >= 1:
        return 2
    return 3


def speedup_rows(result: Result) -> Table:
    """The summary of `bench inference`, with columns for each encoding's time and speed-up."""
    rows = []
    for entry in result["summary"]:
        row = {key: entry[key] for key in ("data", "mode", "group", "languages")}
        row |= {f"{name} ms": ms for name, ms in entry["ms"].items()}
        row |= {f"{name} speed-up": ratio for name, ratio in entry["speedup"].items()}
        rows.append(row)
    return rows
