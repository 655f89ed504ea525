"""The tasks, and their examples as text to text."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from myt5_hf.errors import MyT5Error
from myt5_hf.inputs.conll import read_conll
from myt5_hf.inputs.records import (
    JSON_LINES_SUFFIXES,
    TABLE_SUFFIXES,
    Record,
    check_text_fields,
    read_json_lines,
    read_table,
)
from myt5_hf.inputs.streams import PathLike, format_suffix, plain_name
from myt5_hf.inputs.text import read_lines

METRIC_OF_TASK = {
    "qa_in_lang": "token_f1",
    "ner": "span_f1",
    "semantic_parsing": "exact_match",
    "translation": "chrf",
    "pairs": "chrf",
}
SPLIT_NAMES = {"train": ("train",), "validation": ("validation", "dev", "valid", "val"), "test": ("test",)}
# The language of files that name none.
UNNAMED_LANGUAGE = "default"
_CONLL_SUFFIXES = (".txt", ".conll")
_QA_FIELDS = ("question", "title", "context")


class Example(NamedTuple):
    input: str
    target: str


def translation_prefix(language: str) -> str:
    """`language` is a code, or a file's name such as `en2de`."""
    return "" if language == UNNAMED_LANGUAGE else f"translate to {language.rpartition('2')[2]}: "


def read_examples(task: str, path: PathLike, encoding: str | None = None) -> Iterator[Example]:
    suffix = format_suffix(path)
    if suffix in TABLE_SUFFIXES:
        yield from (Example(row["input"], row["target"]) for _, row in read_table(path, Example._fields, encoding))
    elif suffix in _CONLL_SUFFIXES and task == "ner":
        for text, entities in read_conll(path, encoding):
            yield Example(text, " $$ ".join(f"{label}: {words}" for label, words in entities))
    else:
        for number, record in read_json_lines(path, ["target"], encoding):
            yield Example(_model_input(task, record, f"{path}, line {number}"), record["target"])


def _model_input(task: str, record: Record, where: str) -> str:
    if task == "qa_in_lang" and ("question" in record or "input" not in record):
        check_text_fields(record, _QA_FIELDS, where)
        return " ".join(f"{field}: {record[field]}" for field in _QA_FIELDS)
    field = "text" if task == "ner" and "input" not in record else "input"
    return check_text_fields(record, [field], where)[field]


def read_targets(task: str, path: PathLike, encoding: str | None = None) -> list[str]:
    if format_suffix(path) in TABLE_SUFFIXES or (task == "ner" and format_suffix(path) in _CONLL_SUFFIXES):
        return [example.target for example in read_examples(task, path, encoding)]
    return read_column(path, "target", encoding)


def read_column(path: PathLike, field: str, encoding: str | None = None) -> list[str]:
    """A field of JSON Lines or a table; or the lines of a `.txt` file, where a blank one is an empty text."""
    suffix = format_suffix(path)
    if suffix == ".txt":
        return list(read_lines(path, encoding))
    read = read_table if suffix in TABLE_SUFFIXES else read_json_lines
    return [record[field] for _, record in read(path, [field], encoding)]


def find_files(task: str, data: Path, split: str) -> dict[str, Path]:
    """By language: `[<task>/]<split>/<language>.*`, or `<language>/<split>.*`, or just `<split>.*`."""
    if not data.is_dir():
        raise MyT5Error(f"there is no file or folder {data}")
    root = data / task if (data / task).is_dir() else data
    suffixes = (*JSON_LINES_SUFFIXES, *TABLE_SUFFIXES, *(_CONLL_SUFFIXES if task == "ner" else ()))
    files: dict[str, Path] = {}
    for file in sorted([*root.glob("*"), *root.glob("*/*")]):
        parts = (*file.relative_to(root).parts[:-1], plain_name(file).rpartition(".")[0])
        others = [part for part in parts if part not in SPLIT_NAMES[split]]
        hidden = any(part.startswith(".") for part in parts)
        if file.is_file() and format_suffix(file) in suffixes and len(others) < len(parts) and not hidden:
            language = others[0] if others else UNNAMED_LANGUAGE
            if files.setdefault(language, file) != file:
                raise MyT5Error(f"{files[language]} and {file} are both the {split} file of {language}")
    return files


def read_split(
    task: str,
    data: Path,
    split: str,
    languages: list[str] | None = None,
    prefix: bool = False,
    encoding: str | None = None,
) -> dict[str, list[Example]]:
    """Examples by language; empty if the split is missing. A single file serves as any split."""
    files = {plain_name(data).rpartition(".")[0]: data} if data.is_file() else find_files(task, data, split)
    examples = {}
    for name, file in files.items():
        language = UNNAMED_LANGUAGE if any(name in names for names in SPLIT_NAMES.values()) else name
        if languages is None or {language, language.rpartition("2")[2]} & set(languages):
            start = translation_prefix(language) if prefix else ""
            examples[language] = [Example(start + text, target) for text, target in read_examples(task, file, encoding)]
            if not examples[language]:
                raise MyT5Error(f"{file} has no examples")
    return examples


def require_split(examples: dict[str, list[Example]], data: Path, split: str, languages: list[str] | None) -> None:
    found = {name for language in examples for name in (language, language.rpartition("2")[2])}
    if missing := [language for language in languages or () if language not in found]:
        raise MyT5Error(f"{data} has no {split} file for {', '.join(missing)}")
    if not examples:
        raise MyT5Error(
            f"{data} has no {split} files: expected {split}/<language>.jsonl, <language>/{split}.txt (CoNLL, for ner) "
            f"or {split}.jsonl, .csv or .tsv"
        )
