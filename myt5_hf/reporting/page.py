"""Turns result files into one HTML page, with figures and tables for each kind of result."""

import base64
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from jinja2 import Environment, FileSystemLoader

from myt5_hf.codec.byte_maps import spelled_label
from myt5_hf.data.tasks import METRIC_OF_TASK
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import check_writable, write_folder
from myt5_hf.files.records import Result, read_result
from myt5_hf.reporting import figures
from myt5_hf.reporting.formatting import Table, cell_text, speedup_rows

PAGE = "report.html"
_TEMPLATE = "report.html.jinja"
_COMPRESSION = "compression against UTF-8 (%)"
_SCORE_COLUMNS = "task model encoding metric score low_resource_score ms_per_example".split()

_LabelledPoints = dict[str, tuple[float, float]]


@dataclass
class Section:
    """A part of the page. Figures are PNG bytes by file name, and tables are by caption."""

    title: str
    note: str
    figures: dict[str, bytes] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)


def write_report(paths: Sequence[Path], folder: Path, force: bool = False) -> Path:
    """Writes the page and its figures, and returns the page's path.

    `paths` are result files, or folders of them.
    """
    check_writable(folder, force)
    results = _read_results(paths)
    sections = [section for kind in SECTIONS_OF_KIND for section in _sections(kind, results)]
    if not sections:
        advice = "give results of parity, bpeb, evaluate or bench"
        raise MyT5Error(f"there is nothing to report: {advice}")
    with write_folder(folder, force) as partial:
        (partial / PAGE).write_text(_render(sections), "utf-8")
        for section in sections:
            for name, png in section.figures.items():
                safe_name = re.sub("[^a-z0-9-]", "", name)  # parts of it come from result files
                (partial / f"{safe_name}.png").write_bytes(png)
    return folder / PAGE


def _read_results(paths: Sequence[Path]) -> dict[Path, Result]:
    files: list[Path] = []
    for path in paths:
        files += sorted(path.glob("*.json")) if path.is_dir() else [path]
    results = {file: read_result(file) for file in files}
    left_out = [file.name for file in results if results[file]["kind"] not in SECTIONS_OF_KIND]
    if left_out:
        warnings.warn(f"the report has no section for {', '.join(left_out)}", stacklevel=1)
    return results


def _sections(kind: str, results: dict[Path, Result]) -> list[Section]:
    """The sections for all results of one kind."""
    files = [file for file, result in results.items() if result["kind"] == kind]
    if not files:
        return []
    try:
        return list(SECTIONS_OF_KIND[kind]([results[file] for file in files]))
    except (KeyError, TypeError, AttributeError) as error:
        names = ", ".join(map(str, files))
        raise MyT5Error(f"{names}: a {kind} result is incomplete ({error!r})") from None


def _render(sections: list[Section]) -> str:
    loader = FileSystemLoader(Path(__file__).parent)
    environment = Environment(loader=loader, autoescape=True, trim_blocks=True)
    environment.filters["cell"] = cell_text
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    return environment.get_template(_TEMPLATE).render(sections=sections)


def _label(name: str, result: Result) -> str:
    """A name, marked if the result is for spelled text. Older results do not say."""
    return spelled_label(name, result.get("spelled", False))


def _by_name(names: list[str], results: list[Result]) -> dict[str, Result]:
    """Pairs results with their names. Names that occur more than once get a number."""
    named = {}
    for number, (name, result) in enumerate(zip(names, results, strict=True), 1):
        if names.count(name) > 1:
            name = f"{name} ({number})"
        named[name] = result
    return named


# The sections


@dataclass(frozen=True)
class _ParityColumn:
    """One encoding in a parity result, which holds several, each under its key."""

    result: Result
    key: str

    def by_language(self, figure: str) -> dict[str, float]:
        """A figure, such as `length`, for each language."""
        rows = self.result["languages"]
        return {language: row[self.key][figure] for language, row in rows.items()}

    def of_group(self, group: str, figure: str) -> float | None:
        """A figure for a group of languages, if the result has that group."""
        return self.result["groups"].get(group, {}).get(self.key, {}).get(figure)


def _parity(results: list[Result]) -> Iterator[Section]:
    first = results[0]
    names = [_label(result["inventory"]["name"], result) for result in results]
    inventories = _by_name(names, results)
    columns = {"utf8": _ParityColumn(first, "utf8")}
    columns |= {name: _ParityColumn(result, "myte") for name, result in inventories.items()}
    byte_level = list(columns)
    for result in results:
        for name in result["summary"]:
            if name not in ("myte", "utf8"):  # a subword tokenizer
                columns[name] = _ParityColumn(result, name)

    def series(figure: str, names: list[str]) -> figures.Series:
        return {name: columns[name].by_language(figure) for name in names}

    def by_group(figure: str) -> Table:
        rows: Table = []
        for group in first["groups"]:
            cells = {name: column.of_group(group, figure) for name, column in columns.items()}
            rows.append({"group": group, **cells})
        return rows

    note = f"Means over {first['sentences']:,} parallel sentences."
    note += " Seen and unseen refer to the paper's inventory."
    section = Section("Length and parity", note)
    parity_label = f"length relative to {first['reference']}"
    compression = series("compression_pct", list(inventories))
    section.figures = {
        "lengths": figures.by_language(series("length", byte_level), "bytes per sentence"),
        "parity": figures.box_plot(series("parity", list(columns)), parity_label),
        "compression": figures.by_language(compression, _COMPRESSION, from_zero=False),
    }
    summary = [{"encoding": name} | one.result["summary"][one.key] for name, one in columns.items()]
    section.tables = {
        "Summary": summary,
        "Length by group": by_group("length"),
        "Parity by group": by_group("parity"),
        "Compression by group (%)": by_group("compression_pct"),
    }
    yield section


def _bpeb(results: list[Result]) -> Iterator[Section]:
    for unit in dict.fromkeys(result["unit"] for result in results):
        yield _bpeb_in_unit(unit, [result for result in results if result["unit"] == unit])


def _bpeb_in_unit(unit: str, results: list[Result]) -> Section:
    results = sorted(results, key=lambda result: result["encoding"] != "utf8")  # UTF-8 first
    named = _by_name([_label(result["encoding"], result) for result in results], results)
    models = ", ".join(f"{result['model']} ({name})" for name, result in named.items())
    section = Section("Language modelling", f"Models: {models}")

    values = {}
    for name, result in named.items():
        values[name] = {language: row["bpeb"] for language, row in result["languages"].items()}
    label = f"{unit} per English byte"
    section.figures[f"bpeb-{unit}"] = figures.by_language(values, label, from_zero=False)
    if results[0]["encoding"] == "utf8" and (changes := _bpeb_changes(named, results[0])):
        label = f"BPEB less UTF-8's ({unit})"
        section.figures[f"bpeb-{unit}-change"] = figures.scatter(changes, _COMPRESSION, label)

    rows: Table = []
    for group in results[0]["groups"]:
        cells = {name: result["groups"].get(group) for name, result in named.items()}
        rows.append({"group": group, **cells})
    section.tables[f"BPEB by group ({unit})"] = rows
    return section


def _bpeb_changes(named: dict[str, Result], baseline: Result) -> figures.Points:
    """Each language's compression, and how far its BPEB is from that of the UTF-8 model."""
    changes: dict[str, _LabelledPoints] = {}
    for name, result in named.items():
        if result["encoding"] == "utf8":
            continue
        for language, row in result["languages"].items():
            if language in baseline["languages"]:
                change = row["bpeb"] - baseline["languages"][language]["bpeb"]
                changes.setdefault(name, {})[language] = (row["compression_pct"], change)
    return changes


def _inference(results: list[Result]) -> Iterator[Section]:
    for number, result in enumerate(results, 1):
        recipe = result["recipe"]
        parameters = result["parameters"]
        weights = "random" if recipe["random_weights"] else "trained"
        data = "FLORES" if recipe["flores"] else "tasks"
        modes = " and ".join(recipe["modes"])
        section = Section(
            title=f"Inference time: {parameters / 1e6:,.0f}M, {data}, {modes}",
            note=f"{parameters:,} {weights} parameters in {result['dtype']} on {result['device']}.",
            tables={"Milliseconds per example": speedup_rows(result)},
        )
        for mode in recipe["modes"]:
            if points := _time_changes(result["rows"], mode):
                label = f"{mode} time minus that of UTF-8 (ms per sentence)"
                png = figures.scatter(points, _COMPRESSION, label)
                section.figures[f"time-change-{number}-{mode}"] = png
        yield section


def _time_changes(rows: Table, mode: str) -> figures.Points:
    """Each FLORES language's compression, and how far its time is from that in UTF-8."""
    changes: dict[str, _LabelledPoints] = {}
    for row in rows:
        if row["data"] != "flores" or row["mode"] != mode:
            continue
        (_, utf8), *others = row["encodings"].items()
        for name, own in others:
            compression = 100 * (1 - own["tokens"] / utf8["tokens"])
            change = own["ms"]["median"] - utf8["ms"]["median"]
            changes.setdefault(name, {})[row["language"]] = (compression, change)
    return changes


def _evaluation(results: list[Result]) -> Iterator[Section]:
    points: dict[str, _LabelledPoints] = {}
    rows = []
    for result in results:
        encoding = _label(result["encoding"], result)
        run = f"{result['task']}: {result['model']}"
        if result["metric"] != METRIC_OF_TASK.get(result["task"]):
            run += f" ({result['metric']})"
        points.setdefault(encoding, {})[run] = (result["ms_per_example"], result["score"])
        rows.append({key: result[key] for key in _SCORE_COLUMNS} | {"encoding": encoding})
    png = figures.scatter(points, "time (ms per example)", "score", correlate=False)
    note = "Scores are percentages, and means over languages. For cer and wer, lower is better."
    yield Section("Tasks", note, {"task-scores": png}, {"Scores": rows})

    with_confidence = [result for result in results if result.get("confidence")]
    if named := _by_name([f"{result['task']}: {result['model']}" for result in with_confidence], with_confidence):
        yield _confidence({name: result["confidence"] for name, result in named.items()})


def _confidence(runs: dict[str, Result]) -> Section:
    png = figures.calibration({name: run["bins"] for name, run in runs.items()})
    rows = [
        {"run": name}
        | {f"surest {row['percentage']}%": row["score"] for row in run["surest"]}
        | {key: run[key] for key in ("stated", "observed")}
        for name, run in runs.items()
    ]
    note = "Outputs are grouped by their probability. Below the line, the model is right less often than it says."
    return Section("Confidence", note, {"confidence": png}, {"Scores of the surest outputs, and accuracy": rows})


def _tokenizer(results: list[Result]) -> Iterator[Section]:
    names = [_label(result["inventory"], result) for result in results]
    tables = {name: result["rows"] for name, result in _by_name(names, results).items()}
    note = f"Compared with transformers' MyT5Tokenizer, on {results[0]['device']}."
    yield Section("Tokenizer speed", note, tables=tables)


def _generation(results: list[Result]) -> Iterator[Section]:
    names = []
    for result in results:
        name = f"{result['parameters'] / 1e6:,.0f}M parameters on {result['device']}"
        num_beams = result.get("settings", {}).get("num_beams", 1)
        if num_beams > 1:
            name += f", {num_beams} beams"
        names.append(_label(name, result))
    tables = {name: result["rows"] for name, result in _by_name(names, results).items()}
    note = "Random weights, with each output forced to equal its reference. With beams, only the length is forced."
    yield Section("Generation speed", note, tables=tables)


# By a result's `kind`, what makes its sections. This is their order on the page.
SECTIONS_OF_KIND: dict[str, Callable[[list[Result]], Iterator[Section]]] = {
    "parity": _parity,
    "bpeb": _bpeb,
    "inference_benchmark": _inference,
    "generate_benchmark": _generation,
    "evaluation": _evaluation,
    "tokenizer_benchmark": _tokenizer,
}
