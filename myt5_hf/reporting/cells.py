"""Rows and cells, for the terminal and the report alike."""

from typing import Any

from myt5_hf.files.records import Result

Table = list[dict[str, Any]]


def cell_text(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:,.{1 if abs(value) >= 10 else 2 if abs(value) >= 1 else 3}f}"
    if isinstance(value, list):
        return " to ".join(map(cell_text, value))
    if isinstance(value, dict):
        return f"{cell_text(value['median'])} ({cell_text([value['min'], value['max']])})"
    return "-" if value is None else f"{value:,}" if isinstance(value, int) else str(value)


def speedup_rows(result: Result) -> Table:
    return [
        {key: row[key] for key in ("data", "mode", "group", "languages")}
        | {f"{name} ms": ms for name, ms in row["ms"].items()}
        | {f"{name} speed-up": ratio for name, ratio in row["speedup"].items()}
        for row in result["summary"]
    ]
