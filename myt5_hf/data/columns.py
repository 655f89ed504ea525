"""Chooses a table's columns for a task, and turns its rows into text-to-text examples."""

import ast
import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, Literal, NamedTuple

from myt5_hf.data.corruptions import damaged_copy
from myt5_hf.data.file_names import references_among
from myt5_hf.data.tasks import ENTITY_SEPARATOR, Answers
from myt5_hf.errors import MyT5Error
from myt5_hf.files.formats import TAGGED, TEXT
from myt5_hf.files.records import Record, check_text, field_value
from myt5_hf.files.table import ReadOptions, Table, is_column_word
from myt5_hf.files.tags import Scheme, entities_of, scheme_of
from myt5_hf.files.text import ignore_error
from myt5_hf.languages import iso_code

# Which sides of an example the caller uses. The other side may be missing from the file.
Needs = Literal["both", "input", "target"]
NO_ANSWER = "No Answer"
# In a question's input, the passage that holds the answer comes after this.
CONTEXT_MARK = " context: "

# Names of an input and a target column that leave no doubt.
_USUAL_PAIRS = (
    ("input", "target"),
    ("inputs", "targets"),
    ("input", "output"),
    ("source", "target"),
    ("src", "tgt"),
    ("src", "trg"),
    ("input_text", "target_text"),
    ("source_text", "target_text"),
)
_TOKEN_COLUMNS = ("tokens", "words")
_TAG_COLUMNS = ("ner_tags", "ner", "tags", "labels")
_ANSWER_COLUMNS = ("target", "answers", "answer")
_ID_COLUMNS = ("id", "idx", "index", "uid", "example_id")
_SAMPLED_SENTENCES = 500
_FLAGS_TO_CHOOSE = {
    "both": "--input-column and --target-column",
    "input": "--input-column",
    "target": "--target-column",
}


class Example(NamedTuple):
    """What a model is given, and what it should write."""

    input: str
    target: str


@dataclass(frozen=True)
class Fields:
    """How one table's rows become examples."""

    description: str
    convert: Callable[[Record], Example | None]
    """Gives None for a row that is skipped and counted. Its errors do not say where the row is."""
    language: str | None = None
    """The target's language, if its column is named for one."""
    joins_inputs: bool = False
    """Whether the input is made of several columns."""
    input_form: str = "<text>"
    """What an input looks like, without any of the data: each column's name stands for its text."""
    columns: Record | None = None
    """What a checkpoint records of the choice, for `trained_choice`."""


@dataclass
class _Choice:
    """The columns that have been chosen so far."""

    inputs: list[str]
    target: str | None
    needs: Needs
    further_targets: list[str] = field(default_factory=list)
    """The columns of the references after the first."""

    @property
    def targets(self) -> list[str]:
        """The columns of all references."""
        return [self.target, *self.further_targets] if self.target else []

    @property
    def has_input(self) -> bool:
        """Whether the input is chosen, or not needed."""
        return bool(self.inputs) or self.needs == "target"

    @property
    def has_target(self) -> bool:
        """Whether the target is chosen, or not needed."""
        return bool(self.target) or self.needs == "input"

    @property
    def is_complete(self) -> bool:
        """Whether nothing is left to choose."""
        return self.has_input and self.has_target


def choose_fields(
    task: str,
    table: Table,
    reading: ReadOptions,
    needs: Needs = "both",
    direction: tuple[str, str] | None = None,
    target_language: str | None = None,
    *,
    language_code: Callable[[str], str | None] = iso_code,
    trained_columns: Sequence[Mapping[str, Any]] = (),
) -> Fields:
    """Decides how a table's rows become a task's examples.

    `direction` is the pair of languages that the file's or folder's name gives. `language_code` tells
    which columns are named for a language.
    """
    if table.format.startswith(TAGGED):
        return _entity_fields(table, "tokens", "ner_tags", reading, needs)
    choice = _Choice([table.column(name) for name in reading.input_column], None, needs)
    if reading.target_columns:
        choice.target, *choice.further_targets = map(table.column, reading.target_columns)
        _check_references(table, choice.targets, language_code)
    first = table.first_row()

    if task == "ner":
        if fields := _token_list_fields(table, first, choice, reading):
            return fields
        text = table.named_column("text")
        if text and not choice.inputs and not table.named_column("input"):
            choice.inputs = [text]
            choice.target = choice.target or table.named_column("target")
    if task == "qa_in_lang":
        choice.target = choice.target or table.first_named(_ANSWER_COLUMNS)
        has_whole_input = table.named_column("input") and not table.format.startswith("JSON")
        if not choice.inputs and table.named_column("question") and not has_whole_input:
            return _question_fields(table, choice.targets, needs)

    names_a_column = needs != "input" and target_language and table.find(target_language)
    trained = None if names_a_column else trained_choice(table, trained_columns, needs)
    if trained and _choose_as_trained(choice, trained):
        table.notes.append("the columns are those of the model's training")
    _choose_by_names(table, choice, direction, target_language)
    if table.direction:
        _choose_by_names(table, choice, table.direction, target_language)
    if not choice.has_target:
        _choose_references(table, choice)
    _choose_what_is_left(table, first, choice)
    if not choice.is_complete:
        raise _cannot_choose(table, first, needs)
    language = _target_language(table, choice.target, language_code)
    return _text_fields(task, table, choice, language, allow_numbers=bool(reading.columns or trained))


# Choosing the columns that the user has not named


def trained_choice(table: Table, recorded: Sequence[Mapping[str, Any]], needs: Needs) -> Mapping[str, Any] | None:
    """The columns that a model was trained on, if the table has them, and has no others that it was trained on.

    Numbers mean the same only in a table that is as wide, or that lacks just the targets at the end.
    """

    def fits(columns: Mapping[str, Any]) -> bool:
        needed = columns["input"] if needs == "input" else [*columns["input"], *columns["target"]]
        if table.named != (columns["count"] is None) or not set(needed) <= set(table.columns):
            return False
        missing = {str(number) for number in range(len(table.columns) + 1, (columns["count"] or 0) + 1)}
        return table.named or (len(table.columns) <= columns["count"] and missing <= set(columns["target"]))

    fitting = list(filter(fits, recorded))
    if needs == "input":  # then a choice of targets is no choice
        fitting = list({tuple(columns["input"]): columns for columns in fitting}.values())
    return fitting[0] if len(fitting) == 1 else None


def _choose_as_trained(choice: _Choice, trained: Mapping[str, Any]) -> bool:
    """Fills in the sides that the user has left open, unless the user has taken those columns for the other side."""
    if choice.is_complete or set(choice.inputs) & set(trained["target"]) or set(choice.targets) & set(trained["input"]):
        return False
    choice.inputs = choice.inputs or list(trained["input"])
    if not choice.has_target:
        choice.target, *choice.further_targets = trained["target"]
    return True


def _choose_by_names(
    table: Table, choice: _Choice, direction: tuple[str, str] | None, target_language: str | None
) -> None:
    pairs = [(table.named_column(one), table.named_column(other)) for one, other in _USUAL_PAIRS]
    has_usual_pair = any(map(all, pairs))
    if target_language and not target_language.isdecimal() and not choice.target and not has_usual_pair:
        choice.target = table.find(target_language)
    if direction:
        pairs.append((table.find(direction[0]), table.find(direction[1])))

    whole_pairs_first = sorted(pairs, key=lambda pair: not all(pair))
    for source, target in whole_pairs_first:
        if choice.is_complete:
            return
        completes = (source or choice.has_input) and (target or choice.has_target)
        source_is_taken = not choice.inputs and source == choice.target
        target_is_taken = not choice.target and target in choice.inputs
        if completes and not source_is_taken and not target_is_taken:
            if source and not choice.inputs:
                choice.inputs = [source]
            choice.target = choice.target or target


def _choose_what_is_left(table: Table, first: Record, choice: _Choice) -> None:
    """Takes two columns without a header in their order, or the one column of text that is left."""
    nothing_chosen = not choice.inputs and not choice.target
    if nothing_chosen and not table.named and len(table.columns) == 2:
        choice.inputs = ["1"]
        choice.target = "2"
        return
    taken = (*choice.inputs, *choice.targets)
    free = [name for name in table.columns if name not in taken and _holds_text(table, name, first)]
    if len(free) != 1:
        return
    if choice.has_input and not choice.has_target:
        choice.target = free[0]
    elif choice.has_target and not choice.has_input:
        choice.inputs = free


def _choose_references(table: Table, choice: _Choice) -> None:
    """Takes `ref0`, `ref1` and so on as the target, and a column such as `src` as their input."""
    references = [name for name in references_among(table.columns) if name not in choice.inputs]
    # In a table, a lone `ref` may as well be a citation, such as the number of a verse.
    if len(references) < (1 if table.by_language else 2):
        return
    choice.target, *choice.further_targets = references
    source = table.first_named(name for name, _ in _USUAL_PAIRS)
    if source and not choice.inputs:
        choice.inputs = [source]


def _check_references(table: Table, targets: Sequence[str], language_code: Callable[[str], str | None]) -> None:
    """Refuses columns that cannot be the references of one target."""
    listed = ", ".join(targets)
    if len(set(targets)) < len(targets):
        raise MyT5Error(f"{table.name}: a target column is given twice ({listed})")
    # Short names such as `one` and `two` are codes of rare languages by chance.
    languages = {language_code(name) for name in targets if table.by_language or iso_code(name, common_only=True)}
    if len(languages - {None}) > 1:
        raise MyT5Error(
            f"{table.name}: several target columns are references of one target, but {listed} are "
            "different languages; give one"
        )


def _holds_text(table: Table, name: str, first: Record) -> bool:
    is_nameless = table.named and name.isdecimal()  # such as the index that pandas writes
    return isinstance(first.get(name), str) and name.lower() not in _ID_COLUMNS and not is_nameless


def _cannot_choose(table: Table, first: Record, needs: Needs) -> MyT5Error:
    if table.format == TEXT and not any(table.rows(None)):
        return MyT5Error(f"{table.name} has no examples: it is empty")
    if table.format == TEXT:
        return MyT5Error(
            f"{table.name} is plain text with one column. Put the matching file beside it, as in train.en and "
            "train.de, or use a table or JSON Lines. If each line is a pair, put a tab between the input and the "
            "target"
        )
    found = table.list_columns()
    if not table.named:
        found = ", ".join(f"{number} ({cell!r:.30})" for number, cell in first.items())
    flags = _FLAGS_TO_CHOOSE[needs]
    return MyT5Error(f"{table.name} ({table.format}) has the columns {found}; choose with {flags}")


def _target_language(table: Table, target: str | None, language_code: Callable[[str], str | None]) -> str | None:
    """The target column's name, if that is a language."""
    if not target or target.rpartition(".")[2].isdecimal():  # a column's number, or a reference's as in `simp.0`
        return None
    languages = [name for name in table.columns if language_code(name) and not is_column_word(name)]
    if is_column_word(target):
        # `id` is Indonesian only beside other languages.
        return target if languages and language_code(target) else None
    # Among many columns that are languages, one that ISO 639 spells otherwise is one too.
    among_languages = table.by_language or len(languages) >= max(len(table.columns) / 2, 2)
    return target if among_languages or language_code(target) else None


# Texts


def _text_fields(task: str, table: Table, choice: _Choice, language: str | None, allow_numbers: bool) -> Fields:
    targets = choice.targets
    # In parallel text an empty side is a missing translation. `score` must skip the same rows as
    # `evaluate`, so it reads their inputs too.
    is_parallel = choice.needs != "input" and (language is not None or table.by_language)
    inputs = choice.inputs if is_parallel or choice.needs != "target" else []

    def convert(record: Record) -> Example | None:
        if is_parallel and _has_an_empty_side(record, choice):
            table.passed_over["pairs with an empty side"] += 1
            return None
        text = " ".join([cell_text(table, record, name, allow_numbers) for name in inputs])
        if choice.needs == "input" or not targets:
            return Example(text, "")
        if task == "qa_in_lang":
            return Example(text, _answers(record, targets))
        return Example(text, _target(table, record, targets, allow_numbers))

    form = " ".join(f"<column {name}>" if name.isdecimal() else f"<{name}>" for name in choice.inputs)
    columns = {"input": choice.inputs, "target": targets, "count": None if table.named else len(table.columns)}
    return Fields(_describe(choice.inputs, targets), convert, language, len(inputs) > 1, form, columns)


def _describe(inputs: Sequence[str | None], targets: Sequence[str]) -> str:
    return f"{' + '.join(filter(None, inputs)) or '-'} → {', '.join(targets) or '-'}"


def _has_an_empty_side(record: Record, choice: _Choice) -> bool:
    if any(is_blank(record.get(name)) for name in choice.inputs):
        return True
    return bool(choice.targets) and all(is_blank(record.get(name)) for name in choice.targets)


def is_blank(value: object) -> bool:
    """Whether a cell is missing, or has no text."""
    if isinstance(value, list):
        return all(map(is_blank, value))
    return value is None or not str(value).strip()


def _target(table: Table, record: Record, columns: Sequence[str], allow_numbers: bool) -> str:
    """The text of one cell, or the references in several cells or in a list.

    An empty reference beside others is left out, as it stands for one that nobody wrote.
    """
    if len(columns) == 1 and not isinstance(record.get(columns[0]), list):
        return cell_text(table, record, columns[0], allow_numbers)

    references = []
    for column in columns:
        value = record.get(column)
        if isinstance(value, list):
            references += [check_text(text, column) for text in value if text is not None]
        elif value is not None:
            references.append(cell_text(table, record, column, allow_numbers))
    if not references:
        raise MyT5Error(f"no reference in {', '.join(map(repr, columns))}: the target is missing or an empty list")

    filled = [text for text in references if text.strip()] or references[:1]
    table.passed_over["empty references"] += len(references) - len(filled)
    return Answers.of(filled)


def cell_text(table: Table, record: Record, column: str, allow_numbers: bool = False) -> str:
    """A cell as text. A whole number counts only as a class label, or in a column that the user named."""
    value = field_value(record, column)
    if type(value) is int:
        if column in table.class_names:
            return _class_name(value, table.class_names[column])
        if allow_numbers:
            return str(value)
    try:
        return check_text(value, column)
    except MyT5Error as error:
        if table.format.startswith("spreadsheet"):
            raise MyT5Error(f"{error}; format the cell as text") from None
        raise


def _class_name(number: int, names: Sequence[str]) -> str:
    if not 0 <= number < len(names):
        raise MyT5Error(f"the label {number} has no name: there are {len(names)}, counted from 0")
    return names[number]


def _parsed(value: object) -> object:
    """A table's cell may hold a list or a mapping, as JSON or Python writes it."""
    if isinstance(value, str) and value.startswith(("[", "{")):
        for parse in (json.loads, ast.literal_eval):
            with suppress(ValueError, SyntaxError, RecursionError, MemoryError, TypeError):
                return parse(value)
    return value


# Clean text


def clean_text_fields(table: Table, reading: ReadOptions, kinds: Sequence[str]) -> Fields:
    """Takes one column of text as the targets, and damages it for the inputs. Either flag may name it."""
    if len(reading.columns) > 1:
        raise MyT5Error(f"--corrupt reads one column of clean text, and {len(reading.columns)} are named")
    first = table.first_row()
    with_text = [name for name in table.columns if _holds_text(table, name, first)]
    column = table.column(reading.columns[0]) if reading.columns else table.named_column("text")
    if column is None and len(with_text) != 1:
        raise _cannot_choose(table, first, "target")
    chosen = column or with_text[0]

    def convert(record: Record) -> Example | None:
        text = cell_text(table, record, chosen).strip()
        if not text:
            table.passed_over["blank texts"] += 1
            return None
        return Example(damaged_copy(text, kinds), text)

    lost = [kind for kind in kinds if kind != "typos"]
    traits = [f"without {', '.join(lost)}"] if lost else []
    traits += ["with typos"] if "typos" in kinds else []
    description = f"{chosen} as clean text, from which --corrupt {','.join(kinds)} makes the inputs"
    return Fields(description, convert, input_form=f"<text {', '.join(traits)}>")


# Questions


def _question_fields(table: Table, targets: Sequence[str], needs: Needs) -> Fields:
    question = table.named_column("question")
    title = table.named_column("title")
    context = table.named_column("context")
    if not question or not context or (not targets and needs != "input"):
        raise _cannot_choose(table, {}, needs)

    def convert(record: Record) -> Example:
        answer = ""
        if needs != "input":
            answer = _answers(record, targets)
        if needs == "target":
            return Example("", answer)
        asked = cell_text(table, record, question)
        passage = cell_text(table, record, context)
        heading = ""
        if title and record.get(title) is not None:
            heading = cell_text(table, record, title)
        return Example(f"question: {asked} title: {heading}{CONTEXT_MARK}{passage}", answer)

    form = f"question: <question> title: {'<title>' if title else ''} context: <context>"
    return Fields(_describe([question, title, context], targets), convert, input_form=form)


def _answers(record: Record, columns: Sequence[str]) -> str:
    """All answers in these columns. Of several columns, those without an answer are left out."""
    if len(columns) == 1:
        return _answers_in(record, columns[0])
    texts: list[str] = []
    for column in columns:
        if not is_blank(record.get(column)):
            found = _answers_in(record, column)
            texts += found.accepted if isinstance(found, Answers) else [found]
    return Answers.of(texts or [NO_ANSWER])


def _answers_in(record: Record, column: str) -> str:
    value = field_value(record, column)
    is_broken_list = False
    if column.lower() == "answers":
        value = _parsed(value)
        is_broken_list = isinstance(value, str) and value.startswith(("{'", "['"))
    if isinstance(value, str) and not is_broken_list:
        return check_text(value, column)

    texts = _answer_texts(value)
    if texts is None:
        raise MyT5Error(f"the field {column!r} must be text or a list of answers, not {str(value)[:40]}")
    return Answers.of([check_text(text, column) for text in texts if text.strip()] or [NO_ANSWER])


def _answer_texts(value: object) -> list[str] | None:
    """From `["a"]`, `[{"text": "a"}]`, `{"text": ["a"]}` or `{"text": "a"}`, and else None."""
    if isinstance(value, dict):
        value = value.get("text")
        if isinstance(value, str):
            return [value]
    if not isinstance(value, list):
        return None
    texts = []
    for answer in value:
        text = answer.get("text") if isinstance(answer, dict) else answer
        if not isinstance(text, str):
            return None
        texts.append(text)
    return texts


# Named entities


def _token_list_fields(table: Table, first: Record, choice: _Choice, reading: ReadOptions) -> Fields | None:
    """The fields of a table that has lists of tokens and tags, if this is one."""
    has_written_target = not choice.target and "target" in table.columns
    if has_written_target or len(choice.inputs) > 1:
        return None
    tokens = next(iter(choice.inputs), None) or table.first_named(_TOKEN_COLUMNS)
    tags = choice.target or table.first_named(_TAG_COLUMNS)
    if not tokens or (not tags and choice.needs != "input") or _as_list(first.get(tokens)) is None:
        return None
    if choice.further_targets:
        raise MyT5Error(f"{table.name} has lists of tokens, which have one target column: their tags")
    return _entity_fields(table, tokens, tags or "", reading, choice.needs)


def _entity_fields(table: Table, token_column: str, tag_column: str, reading: ReadOptions, needs: Needs) -> Fields:
    names = reading.tags or table.class_names.get(tag_column)
    scheme = None if needs == "input" else _scheme_in(table, tag_column, names)

    def convert(record: Record) -> Example | None:
        tokens = _as_list(record.get(token_column))
        tags = ["O"] * len(tokens or ()) if needs == "input" else _as_list(record.get(tag_column))
        words = [token for token in tokens or () if isinstance(token, str)]
        if tokens is None or tags is None or not len(words) == len(tokens) == len(tags):
            raise MyT5Error(f"{token_column!r} must be a list of texts, and {tag_column!r} a list of as many tags")
        if empty := words.count(""):
            table.passed_over["empty tokens"] += empty
        if not any(words) and needs != "input":
            table.passed_over["sentences without tokens"] += 1
            return None
        entities = entities_of(words, [_tag_name(tag, names) for tag in tags], scheme)
        target = ENTITY_SEPARATOR.join(f"{label}: {text}" for label, text in entities)
        return Example(check_text(" ".join(filter(None, words)), token_column), target)

    return Fields(_describe([token_column], [tag_column]), convert, input_form="<tokens with spaces between them>")


def _scheme_in(table: Table, column: str, names: Sequence[str] | None) -> Scheme | None:
    """The scheme of the table's first tags. None if they are all `O`."""
    rows = islice(table.rows(ignore_error), _SAMPLED_SENTENCES)
    tags = list(names or ())
    for _, record in rows:
        with suppress(MyT5Error):  # the real pass names the row
            tags += [tag for tag in _as_list(record.get(column)) or () if isinstance(tag, str)]
    return scheme_of(tags) if set(tags) - {"O"} else None


def _tag_name(tag: object, names: Sequence[str] | None) -> str:
    if isinstance(tag, str) and not tag.isdecimal():
        return tag
    if not names or not isinstance(tag, (int, str)):
        advice = "list the names in order, as --tags O,B-PER,I-PER"
        raise MyT5Error(f"the tag {tag!r} has no name in the file; {advice}")
    return _class_name(int(tag), names)


def _as_list(value: object) -> Sequence[object] | None:
    # NumPy prints `['a' 'b']`, which Python would read as one token.
    if isinstance(value, str) and value.startswith("['") and "' '" in value and "', '" not in value:
        advice = "use Parquet or JSON Lines"
        raise MyT5Error(f"a list was saved as NumPy prints it, which cannot be read back; {advice}")
    parsed = _parsed(value)
    return parsed if isinstance(parsed, list) else None
