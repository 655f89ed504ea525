"""How a setting is declared: as one field of a dataclass, with a type, a default and a docstring below it.

Its keyword argument (`job`), its check (`check_fields`), its flag and help (`cli/flags.py`) and its row in the
reference all come from that field. A docstring's first paragraph is the flag's help, and any others are about Python.
`Annotated` adds what the type does not say: a `Rule`, a `Flag`, or `Flags`.

These classes are read before a command starts, so their modules import nothing slow, and quote the types that would.
"""

import ast
import inspect
import sys
import textwrap
from collections.abc import Callable, Collection, Iterator
from dataclasses import MISSING, dataclass, fields, is_dataclass
from functools import cache, wraps
from itertools import pairwise
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, ParamSpec, TypeVar, Union, cast, get_args, get_origin

from myt5_hf.errors import MyT5Error, check_keys

Arguments = ParamSpec("Arguments")
Job = TypeVar("Job")
Result = TypeVar("Result")
Note = TypeVar("Note")


@dataclass(frozen=True)
class Rule:
    """What a value must be."""

    description: str
    holds: Callable[[Any], bool]
    is_syntax: bool = False
    """Whether a command refuses a breach as a mistake in its flags, with exit status 2."""

    def __get_pydantic_core_schema__(self, source: object, handler: Callable[[object], Any]) -> Any:
        """Lets a recipe, which pydantic validates, keep the rule too."""
        from pydantic_core import core_schema

        def check(value: object) -> object:
            if not self.holds(value):
                raise ValueError(f"Input should be {self.description}")
            return value

        return core_schema.no_info_after_validator_function(check, handler(source))


class Flag:
    """How a field's flag differs from the usual one. The arguments are those of argparse's `add_argument`."""

    def __init__(self, *names: str, **options: Any) -> None:
        self.names = names
        self.options = options


NO_FLAG = Flag()
"""Marks a field that only Python has."""


@dataclass(frozen=True)
class Flags:
    """Marks a dict that holds some fields of `kind`. Each of those is a flag of its own."""

    kind: type


def whole_number(least: int) -> Rule:
    """The rule for a count."""
    description = f"a whole number above {least - 1}" if least else "a whole number that is not below 0"
    return Rule(description, lambda value: isinstance(value, Integral) and int(value) >= least, is_syntax=least == 1)


def number(description: str, holds: Callable[[float], bool], is_syntax: bool = False) -> Rule:
    """The rule for any other number."""
    return Rule(description, lambda value: isinstance(value, Real) and holds(float(value)), is_syntax)


def comma_separated(text: str) -> list[str]:
    """Parses a flag's list of names."""
    return [name.strip() for name in text.split(",") if name.strip()]


Count = Annotated[int, whole_number(least=1)]
Positive = Annotated[float, number("greater than 0", lambda value: value > 0)]
Share = Annotated[float, number("a share between 0 and 1", lambda value: 0 < value < 1, True), Flag(metavar="SHARE")]


class Declared(NamedTuple):
    """One field of a settings class."""

    name: str
    default: object
    """`MISSING` if it is required."""
    types: tuple[object, ...]
    """The alternatives of its type."""
    notes: tuple[object, ...]
    """What `Annotated` adds."""
    owner: type

    @property
    def choices(self) -> tuple[str, ...]:
        """Its values, if its type lists them."""
        return tuple(choice for kind in self.types if get_origin(kind) is Literal for choice in get_args(kind))

    @property
    def paragraphs(self) -> list[str]:
        """Its docstring."""
        return _field_docstrings(self.owner).get(self.name, [])

    def noted(self, kind: type[Note]) -> list[Note]:
        """Its notes of one kind."""
        return [note for note in self.notes if isinstance(note, kind)]

    def unmet(self, value: object) -> str | None:
        """What this value must be and is not, if anything."""
        if value is None and NoneType in self.types:
            return None
        if self.choices and value not in self.choices:
            *others, last = self.choices
            return f"{', '.join(others)} or {last}" if others else last
        return next((rule.description for rule in self.noted(Rule) if not rule.holds(value)), None)


@cache
def declared(kind: type) -> tuple[Declared, ...]:
    """The fields of a settings class: first its own, then those that it inherits."""
    waiting = {field.name: field for field in fields(kind)}
    found = []
    for owner in kind.__mro__:
        for name in vars(owner).get("__annotations__", ()):
            if field := waiting.pop(name, None):
                default = field.default if field.default_factory is MISSING else field.default_factory()
                parts = list(_taken_apart(field.type))
                types = tuple(part for is_note, part in parts if not is_note)
                found.append(Declared(name, default, types, tuple(part for is_note, part in parts if is_note), owner))
    return tuple(found)


def _taken_apart(hint: object) -> Iterator[tuple[bool, object]]:
    """The alternatives and the notes in a type, each after whether it is a note."""
    if get_origin(hint) is Annotated:
        inner, *notes = get_args(hint)
        yield from _taken_apart(inner)
        yield from ((True, note) for note in notes)
    elif get_origin(hint) in (Union, UnionType):
        for alternative in get_args(hint):
            yield from _taken_apart(alternative)
    else:
        yield False, hint


def check_fields(settings: object, but: Collection[str] = ()) -> None:
    """Refuses a value that breaks its field's rule or is none of its choices, and an unknown key in a dict."""
    for field in declared(cast(Any, type(settings))):
        value = getattr(settings, field.name)
        if field.name not in but and (unmet := field.unmet(value)):
            raise MyT5Error(f"{field.name} must be {unmet}, not {value!r}")
        for group in field.noted(Flags):
            check_keys(value or {}, group.kind)


def job(kind: Callable[Arguments, Job]) -> Callable[[Callable[[Job], Result]], Callable[Arguments, Result]]:
    """Turns a function of one settings object into a function of that class's fields."""
    assert isinstance(kind, type)

    def decorate(body: Callable[[Job], Result]) -> Callable[Arguments, Result]:
        @wraps(body)
        def function(*args: Any, **kwargs: Any) -> Result:
            check_keys(kwargs, kind)
            settings = kind(*args, **kwargs)
            check_fields(settings)
            return body(settings)

        signature = inspect.signature(kind).replace(return_annotation=body.__annotations__["return"])
        vars(function).update(__signature__=signature, settings=kind)
        text, heading, example = inspect.cleandoc(body.__doc__ or "").partition("\nExample:\n")
        arguments = [f"{name}: {meaning}" for name, meaning in field_meanings(kind).items()]
        lines = [textwrap.fill(line, 116, initial_indent=" " * 4, subsequent_indent=" " * 8) for line in arguments]
        function.__doc__ = "\n".join([text, "Args:", *lines, heading + example])
        return function

    return decorate


def field_meanings(kind: type) -> dict[str, str]:
    """Returns the docstring below each field of a class. A dataclass's inherited fields count too."""
    if is_dataclass(kind):
        return {field.name: " ".join(field.paragraphs) for field in declared(kind) if field.paragraphs}
    return {name: " ".join(paragraphs) for name, paragraphs in _field_docstrings(kind).items()}


def definition_of(kind: type) -> ast.ClassDef:
    """A class as its source has it."""
    return _classes_in(kind.__module__)[kind.__name__]


@cache
def _classes_in(module: str) -> dict[str, ast.ClassDef]:
    tree = ast.parse(inspect.getsource(sys.modules[module]))
    return {node.name: node for node in tree.body if isinstance(node, ast.ClassDef)}


@cache
def _field_docstrings(kind: type) -> dict[str, list[str]]:
    """Python drops these, so the source is parsed."""
    found = {}
    for field, below in pairwise(definition_of(kind).body):
        if isinstance(field, ast.AnnAssign) and isinstance(below, ast.Expr) and isinstance(below.value, ast.Constant):
            paragraphs = str(below.value.value).split("\n\n")
            found[ast.unparse(field.target)] = [" ".join(paragraph.split()) for paragraph in paragraphs]
    return found
