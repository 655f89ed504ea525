"""Chooses a table's columns for a task, and turns its rows into text-to-text examples."""

import ast
import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, NoReturn

from myt5_hf.data.tasks import ENTITY_SEPARATOR, Answers
from myt5_hf.errors import MyT5Error
from myt5_hf.files.conll import entities_of
from myt5_hf.files.records import Record
from myt5_hf.files.table import ReadOptions, Table, is_column_word
from myt5_hf.languages import iso_code

Needs = Literal["both", "input", "target"]
NO_ANSWER = "No Answer"
_PLAIN_PAIRS = (
    *(("input", "target"), ("inputs", "targets"), ("input", "output"), ("source", "target"), ("src", "tgt")),
    *(("src", "trg"), ("input_text", "target_text"), ("source_text", "target_text")),
)
_TOKEN_COLUMNS, _TAG_COLUMNS = ("tokens", "words"), ("ner_tags", "ner", "tags", "labels")
_ANSWER_COLUMNS = ("target", "answers", "answer")
_BOOKKEEPING = ("id", "idx", "index", "uid", "example_id")


class Example(NamedTuple):
    input: str
    target: str


@dataclass(frozen=True)
class Fields:
    description: str
    convert: Callable[[Record], Example | None]
    """None for a row that is passed over and counted. Its errors do not say where the row is."""
    language: str | None = None
    """The target's, if its column is named for one."""


def choose_fields(
    task: str,
    table: Table,
    reading: ReadOptions,
    needs: Needs = "both",
    direction: tuple[str, str] | None = None,
    target_language: str | None = None,
) -> Fields:
    """`direction` is the pair of languages that the file's or folder's name gives."""
    if table.format.startswith("tagged text"):
        return _tagged(table, "tokens", "ner_tags", reading, needs)
    inputs = [table.column(name) for name in reading.input_columns]
    target = table.column(reading.target_column) if reading.target_column else None
    first = next(table.rows(lambda error: None), (0, {}))[1]
    if task == "ner" and (target or "target" not in table.columns) and len(inputs) < 2:
        tokens, tags = inputs[0] if inputs else _any_of(table, _TOKEN_COLUMNS), target or _any_of(table, _TAG_COLUMNS)
        if tokens and (tags or needs == "input") and _as_list(first.get(tokens)) is not None:
            return _tagged(table, tokens, tags or "", reading, needs)
    if task == "qa_in_lang":
        target = target or _any_of(table, _ANSWER_COLUMNS)
        if (
            not inputs
            and _any_of(table, ["question"])
            and (table.format.startswith("JSON") or not table.named_column("input"))
        ):
            return _questions(table, target, needs)
    if task == "ner" and not inputs and not table.named_column("input") and (text := table.named_column("text")):
        inputs, target = [text], target or table.named_column("target")
    inputs, target = _complete(table, first, inputs, target, needs, direction, target_language)
    return _columns(task, table, inputs, target, needs, numbers=bool(reading.columns))


def _any_of(table: Table, names: Any) -> str | None:
    return next(filter(None, map(table.named_column, names)), None)


def _complete(
    table: Table,
    first: Record,
    inputs: list[str],
    target: str | None,
    needs: Needs,
    direction: tuple[str, str] | None,
    target_language: str | None,
) -> tuple[list[str], str | None]:
    """Fills in the columns that the user has not named, where only one choice makes sense."""

    def settled() -> bool:
        return bool((inputs or needs == "target") and (target or needs == "input"))

    pairs = [(table.named_column(one), table.named_column(other)) for one, other in _PLAIN_PAIRS]
    if target_language and not target and not any(map(all, pairs)) and not target_language.isdecimal():
        target = table.find(target_language)
    if direction:
        pairs.append((table.find(direction[0]), table.find(direction[1])))
    for one, other in sorted(pairs, key=lambda pair: not all(pair)):
        whole = (one or inputs or needs == "target") and (other or target or needs == "input")
        if whole and not settled() and (inputs or one != target) and (target or other not in inputs):
            inputs, target = inputs or [*filter(None, [one])], target or other
    free = [name for name in table.columns if name not in (*inputs, target) and _holds_text(table, name, first)]
    if not table.named and len(table.columns) == 2 and not inputs and not target:
        return ["1"], "2"
    if not settled() and len(free) == 1 and (inputs or target or needs != "both"):
        inputs, target = (inputs, free[0]) if inputs or needs == "target" else (free, target)
    if not settled():
        _refuse(table, first, needs)
    return inputs, target


def _holds_text(table: Table, name: str, first: Record) -> bool:
    unnamed = table.named and name.isdecimal()
    return isinstance(first.get(name), str) and name.lower() not in _BOOKKEEPING and not unnamed


def _refuse(table: Table, first: Record, needs: Needs) -> NoReturn:
    flags = {"both": "--input-column and --target-column", "input": "--input-column", "target": "--target-column"}
    if table.format == "text":
        raise MyT5Error(
            f"{table.name} is plain text with one column. Put its twin beside it, as in train.en and train.de, or use "
            "a table or JSON Lines"
        )
    found = table.list_columns() if table.named else ", ".join(f"{n} ({cell!r:.30})" for n, cell in first.items())
    raise MyT5Error(f"{table.name} ({table.format}) has the columns {found}; choose with {flags[needs]}")


def _text(table: Table, record: Record, column: str, numbers: bool = False) -> str:
    value = record.get(column)
    if type(value) is int and (numbers or column in table.class_names):
        return _class_name(value, table.class_names[column]) if column in table.class_names else str(value)
    if column not in record:
        raise MyT5Error(f"no field {column!r} (it has {', '.join(map(repr, record)) or 'none'})")
    if not isinstance(value, str):
        hint = "; format the cell as text" if table.format.startswith("spreadsheet") else ""
        raise MyT5Error(f"the field {column!r} must be text, not {str(value)[:40]}{hint}")
    return _encodable(value, column)


def _encodable(text: str, column: str) -> str:
    try:
        text.encode()
    except UnicodeEncodeError as error:
        raise MyT5Error(f"{column!r} has a lone surrogate at position {error.start}") from None
    return text


def _class_name(number: int, names: Any) -> str:
    if not 0 <= number < len(names):
        raise MyT5Error(f"the label {number} has no name: there are {len(names)}, counted from 0")
    return names[number]


def _columns(task: str, table: Table, inputs: list[str], target: str | None, needs: Needs, numbers: bool) -> Fields:
    languages = [name for name in table.columns if iso_code(name) and not is_column_word(name)]
    # Among many columns that are languages, one that ISO 639 spells otherwise is one too.
    among_languages = table.by_language or len(languages) >= max(len(table.columns) / 2, 2)
    unmeant = not target or target.isdecimal() or (is_column_word(target) and not (iso_code(target) and languages))
    named = not unmeant and bool(among_languages or iso_code(str(target)))
    parallel = needs != "input" and (named or table.by_language)
    sides = [*inputs, *filter(None, [target])]
    read_inputs = inputs if needs != "target" or parallel else []

    def convert(record: Record) -> Example | None:
        if parallel and any(record.get(name) is None or not str(record[name]).strip() for name in sides):
            table.passed_over["pairs with an empty side"] += 1
            return None
        text = " ".join([_text(table, record, name, numbers) for name in read_inputs])
        if needs == "input" or target is None:
            return Example(text, "")
        return Example(
            text, _answers(record, target) if task == "qa_in_lang" else _text(table, record, target, numbers)
        )

    return Fields(f"{' + '.join(inputs) or '-'} → {target or '-'}", convert, target if named else None)


def _parsed(value: Any) -> Any:
    """A table's cell may hold a list or a mapping as JSON or Python writes it."""
    if isinstance(value, str) and value[:1] in ("[", "{"):
        for parse in (json.loads, ast.literal_eval):
            with suppress(ValueError, SyntaxError, RecursionError, MemoryError, TypeError):
                return parse(value)
    return value


def _as_list(value: Any) -> list[Any] | None:
    # NumPy prints `['a' 'b']`, which Python would read as one token.
    if isinstance(value, str) and value.startswith("['") and "' '" in value and "', '" not in value:
        raise MyT5Error("a list was saved as NumPy prints it, which cannot be read back; use Parquet or JSON Lines")
    return found if isinstance(found := _parsed(value), list) else None


def _answers(record: Record, column: str) -> str:
    if column not in record:
        raise MyT5Error(f"no field {column!r} (it has {', '.join(map(repr, record)) or 'none'})")
    value = _parsed(record[column]) if column.lower() == "answers" else record[column]
    if isinstance(value, str) and not (column.lower() == "answers" and value.startswith(("{'", "['"))):
        return _encodable(value, column)
    found = value.get("text") if isinstance(value, dict) else value
    found = [found] if isinstance(value, dict) and isinstance(found, str) else found
    texts: list[Any] = [None]
    if isinstance(found, list):
        texts = [one.get("text") if isinstance(one, dict) else one for one in found]
    if not all(isinstance(text, str) for text in texts):
        raise MyT5Error(f"the field {column!r} must be text or a list of answers, not {str(value)[:40]}")
    return Answers.of([_encodable(text, column) for text in texts if text.strip()] or [NO_ANSWER])


def _questions(table: Table, target: str | None, needs: Needs) -> Fields:
    question, title, context = map(table.named_column, ("question", "title", "context"))
    if not question or not context or not (target or needs == "input"):
        _refuse(table, {}, needs)

    def convert(record: Record) -> Example:
        answer = _answers(record, target) if target and needs != "input" else ""
        if needs == "target":
            return Example("", answer)
        asked, passage = _text(table, record, question), _text(table, record, context)
        heading = _text(table, record, title) if title and record.get(title) is not None else ""
        return Example(f"question: {asked} title: {heading} context: {passage}", answer)

    return Fields(f"{' + '.join(filter(None, (question, title, context)))} → {target or '-'}", convert)


def _tagged(table: Table, token_column: str, tag_column: str, reading: ReadOptions, needs: Needs) -> Fields:
    names = reading.labels or table.class_names.get(tag_column)

    def tag_name(tag: Any) -> str:
        if isinstance(tag, str) and not tag.isdecimal():
            return tag
        if not names or not isinstance(tag, (int, str)):
            raise MyT5Error(
                f"the tag {tag!r} has no name in the file; list the names in order, as --tags O,B-PER,I-PER"
            )
        return _class_name(int(tag), names)

    def convert(record: Record) -> Example | None:
        tokens = _as_list(record.get(token_column))
        tags = ["O"] * len(tokens or ()) if needs == "input" else _as_list(record.get(tag_column))
        if tokens is None or tags is None or len(tokens) != len(tags) or not all(isinstance(t, str) for t in tokens):
            raise MyT5Error(f"{token_column!r} must be a list of texts, and {tag_column!r} a list of as many tags")
        if empty := tokens.count(""):
            table.passed_over["empty tokens"] += empty
        if empty == len(tokens) and needs != "input":
            table.passed_over["sentences without tokens"] += 1
            return None
        entities = entities_of(tokens, list(map(tag_name, tags)))
        target = ENTITY_SEPARATOR.join(f"{label}: {words}" for label, words in entities)
        return Example(_encodable(" ".join(filter(None, tokens)), token_column), target)

    return Fields(f"{token_column} → {tag_column or '-'}", convert)
