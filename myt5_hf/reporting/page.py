"""Chooses the figures and tables for each kind of result."""

import base64
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from jinja2 import Environment, FileSystemLoader

from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import check_writable, write_folder
from myt5_hf.files.records import Result, read_result
from myt5_hf.reporting import figures
from myt5_hf.reporting.cells import Table, cell_text, speedup_rows

_COMPRESSION = "compression against UTF-8 (%)"


@dataclass
class Section:
    title: str
    note: str
    figures: dict[str, bytes] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)


def _unique(names: list[str]) -> list[str]:
    return [name if names.count(name) == 1 else f"{name} ({index + 1})" for index, name in enumerate(names)]


def _labelled(name: str, result: Result) -> str:
    """An encoding's name, marked if the result is for spelled text."""
    return f"{name} (spelled)" if result.get("spelled") else name


def _parity(results: list[Result]) -> Iterator[Section]:
    inventories = _unique([_labelled(result["inventory"]["name"], result) for result in results])
    columns = {"utf8": (results[0], "utf8")} | {n: (r, "myte") for n, r in zip(inventories, results, strict=True)}
    byte_level = list(columns)
    columns |= {
        name: (result, name) for result in results for name in result["summary"] if name not in ("myte", "utf8")
    }

    def series(figure: str, names: list[str]) -> figures.Series:
        return {
            n: {lang: row[columns[n][1]][figure] for lang, row in columns[n][0]["languages"].items()} for n in names
        }

    def grouped(figure: str) -> Table:
        return [
            {"group": group}
            | {n: r["groups"].get(group, {}).get(key, {}).get(figure) for n, (r, key) in columns.items()}
            for group in results[0]["groups"]
        ]

    yield Section(
        "Length and parity",
        f"Means over {results[0]['sentences']:,} parallel sentences. Seen and unseen refer to the paper's inventory.",
        {
            "lengths": figures.by_language(series("length", byte_level), "bytes a sentence"),
            "parity": figures.box_plot(
                series("parity", list(columns)), f"length relative to {results[0]['reference']}"
            ),
            "compression": figures.by_language(series("compression_pct", inventories), _COMPRESSION, False),
        },
        {
            "Summary": [{"encoding": name} | result["summary"][key] for name, (result, key) in columns.items()],
            "Length by group": grouped("length"),
            "Parity by group": grouped("parity"),
            "Compression by group (%)": grouped("compression_pct"),
        },
    )


def _bpeb(results: list[Result]) -> Iterator[Section]:
    for unit in dict.fromkeys(result["unit"] for result in results):
        same_unit = sorted((r for r in results if r["unit"] == unit), key=lambda result: result["encoding"] != "utf8")
        names = _unique([_labelled(result["encoding"], result) for result in same_unit])
        named = dict(zip(names, same_unit, strict=True))
        values = {name: {lang: row["bpeb"] for lang, row in r["languages"].items()} for name, r in named.items()}
        section = Section("Language modelling", "Models: " + ", ".join(f"{r['model']} ({n})" for n, r in named.items()))
        section.figures[f"bpeb-{unit}"] = figures.by_language(values, f"{unit} per English byte", False)
        baseline = next(iter(values.values())) if same_unit[0]["encoding"] == "utf8" else {}
        changes = {
            name: {
                language: (row["compression_pct"], row["bpeb"] - baseline[language])
                for language, row in result["languages"].items()
                if language in baseline
            }
            for name, result in named.items()
            if result["encoding"] != "utf8" and baseline.keys() & result["languages"].keys()
        }
        if changes:
            section.figures[f"bpeb-{unit}-change"] = figures.scatter(
                changes, _COMPRESSION, f"BPEB less UTF-8's ({unit})"
            )
        section.tables[f"BPEB by group ({unit})"] = [
            {"group": group} | {name: result["groups"].get(group) for name, result in named.items()}
            for group in same_unit[0]["groups"]
        ]
        yield section


def _inference(results: list[Result]) -> Iterator[Section]:
    for index, result in enumerate(results, 1):
        weights = "random" if result["recipe"]["random_weights"] else "trained"
        note = f"{result['parameters']:,} {weights} parameters in {result['dtype']} on {result['device']}."
        data = "FLORES" if result["recipe"]["flores"] else "tasks"
        title = f"Inference time: {result['parameters'] / 1e6:,.0f}M, {data}, {' and '.join(result['recipe']['modes'])}"
        section = Section(title, note, tables={"Milliseconds an example": speedup_rows(result)})
        for mode in result["recipe"]["modes"]:
            points: dict[str, dict[str, tuple[float, float]]] = {}
            for row in (row for row in result["rows"] if (row["data"], row["mode"]) == ("flores", mode)):
                (_, utf8), *others = row["encodings"].items()
                for name, own in others:
                    change = 100 * (1 - own["tokens"] / utf8["tokens"]), own["ms"]["median"] - utf8["ms"]["median"]
                    points.setdefault(name, {})[row["language"]] = change
            if points:
                label = f"{mode} time less UTF-8's (ms a sentence)"
                section.figures[f"time-change-{index}-{mode}"] = figures.scatter(points, _COMPRESSION, label)
        yield section


def _evaluation(results: list[Result]) -> Iterator[Section]:
    results = [result | {"encoding": _labelled(result["encoding"], result)} for result in results]
    points: dict[str, dict[str, tuple[float, float]]] = {}
    for result in results:
        points.setdefault(result["encoding"], {})[f"{result['task']}: {result['model']}"] = (
            result["ms_per_example"],
            result["score"],
        )
    keys = ("task", "model", "encoding", "metric", "score", "low_resource_score", "ms_per_example")
    yield Section(
        "Tasks",
        "Scores are means over languages, from 0 to 100.",
        {"task-scores": figures.scatter(points, "time (ms an example)", "score", correlate=False)},
        {"Scores": [{key: result[key] for key in keys} for result in results]},
    )


def _tokenizer(results: list[Result]) -> Iterator[Section]:
    tables = {_labelled(result["inventory"], result): result["rows"] for result in results}
    yield Section("Tokenizer speed", f"Beside transformers' MyT5Tokenizer, on {results[0]['device']}.", tables=tables)


def _generation(results: list[Result]) -> Iterator[Section]:
    names = _unique([_labelled(f"{r['parameters'] / 1e6:,.0f}M parameters on {r['device']}", r) for r in results])
    tables = {name: result["rows"] for name, result in zip(names, results, strict=True)}
    yield Section("Generation speed", "Random weights, with outputs held to the gold ones.", tables=tables)


SECTIONS_OF_KIND: dict[str, Callable[[list[Result]], Iterator[Section]]] = {
    "parity": _parity,
    "bpeb": _bpeb,
    "inference_benchmark": _inference,
    "generate_benchmark": _generation,
    "evaluation": _evaluation,
    "tokenizer_benchmark": _tokenizer,
}


PAGE = "report.html"


def write_report(paths: Sequence[Path], folder: Path, force: bool = False) -> Path:
    """`paths` are result files, or folders of them."""
    check_writable(folder, force)
    results = {
        file: read_result(file) for path in paths for file in (sorted(path.glob("*.json")) if path.is_dir() else [path])
    }
    if left_out := [file.name for file, result in results.items() if result["kind"] not in SECTIONS_OF_KIND]:
        warnings.warn(f"the report has no section for {', '.join(left_out)}", stacklevel=1)
    sections = [section for kind in SECTIONS_OF_KIND for section in _sections(kind, results)]
    if not sections:
        raise MyT5Error("there is nothing to report: give results of parity, bpeb, evaluate or bench")
    environment = Environment(loader=FileSystemLoader(Path(__file__).parent), autoescape=True, trim_blocks=True)
    environment.filters |= {"cell": cell_text, "base64": lambda data: base64.b64encode(data).decode()}
    with write_folder(folder, force) as partial:
        (partial / PAGE).write_text(environment.get_template("report.html.jinja").render(sections=sections), "utf-8")
        for section in sections:
            for name, png in section.figures.items():
                (partial / f"{re.sub(r'[^a-z0-9-]', '', name)}.png").write_bytes(png)
    return folder / PAGE


def _sections(kind: str, results: dict[Path, Result]) -> list[Section]:
    own = {file: result for file, result in results.items() if result["kind"] == kind}
    try:
        return list(SECTIONS_OF_KIND[kind](list(own.values()))) if own else []
    except (KeyError, TypeError, AttributeError) as error:
        raise MyT5Error(f"{', '.join(map(str, own))}: a {kind} result is incomplete ({error!r})") from None
