"""Makes a command's flags from settings classes, and the classes' arguments from the parsed flags."""

from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Collection, Iterator, Sequence
from dataclasses import MISSING
from functools import partial
from os import PathLike
from typing import Any, TypeVar, get_origin

from myt5_hf.settings import NO_FLAG, Declared, Flag, Flags, Rule, check_fields, comma_separated, declared

Settings = TypeVar("Settings")

_METAVARS = {int: "COUNT", float: "NUMBER"}
_SWITCHES: dict[object, object] = {True: "store_false", False: "store_true", None: BooleanOptionalAction}


def add_flags(parser: ArgumentParser, *kinds: type, without: Collection[str] = ()) -> None:
    """Adds a flag for each field of these classes, unless the parser has it already.

    A flag that is not given is None, so that a default stands only in its class.
    """
    for field in (field for kind in kinds for field in _with_flags(kind)):
        if field.name in without or any(action.dest == field.name for action in parser._actions):
            continue
        for flag in _flags_of(field):
            names = flag.names or [f"--{field.name.replace('_', '-')}"]
            options: dict[str, Any] = _usual_options(field, flag) | flag.options
            if names[0].startswith("-"):
                options = {"dest": field.name, "required": field.default is MISSING} | options
            options.setdefault("help", _help(field, options))
            parser.add_argument(*names, default=None, **options)


def given(args: Namespace, kind: type) -> dict[str, Any]:
    """The arguments for a settings class, or for its job's function, that the flags give."""
    values = {}
    for field in declared(kind):
        groups = field.noted(Flags)
        value = given(args, groups[0].kind) if groups else getattr(args, field.name, None)
        if value is not None:
            values[field.name] = value
    return values


def settings_from(args: Namespace, kind: type[Settings], **more: object) -> Settings:
    """The settings that the flags give."""
    settings = kind(**given(args, kind) | more)
    check_fields(settings)
    return settings


def _with_flags(kind: type) -> Iterator[Declared]:
    for field in declared(kind):
        if groups := field.noted(Flags):
            yield from _with_flags(groups[0].kind)
        elif NO_FLAG not in field.notes:
            yield field


def _flags_of(field: Declared) -> list[Flag]:
    """A field has a flag for each note that names one. Otherwise its last note counts, which is the outermost."""
    noted = field.noted(Flag)
    return [flag for flag in noted if flag.names] or noted[-1:] or [Flag()]


def _usual_options(field: Declared, flag: Flag) -> dict[str, Any]:
    """What the field's type says of its flag."""
    if "action" in flag.options:
        return {}
    origins = {get_origin(kind) or kind for kind in field.types}
    if bool in origins and PathLike not in origins:
        return {"action": _SWITCHES[field.default]}
    if origins & {Sequence, list} and "type" not in flag.options and "nargs" not in flag.options:
        return {"action": "append", "metavar": field.name.upper()}
    if field.choices:
        return {"choices": field.choices}
    for kind, metavar in _METAVARS.items():
        if kind in origins:
            return {"type": partial(_number, kind, field), "metavar": metavar}
    return {"metavar": field.name.upper()}


def _number(kind: type, field: Declared, text: str) -> object:
    try:
        value = kind(text)
    except ValueError:
        raise ArgumentTypeError(f"expected {field.unmet(text) or 'a number'}, not {text!r}") from None
    for rule in field.noted(Rule):
        if rule.is_syntax and not rule.holds(value):
            raise ArgumentTypeError(f"expected {rule.description}, not {text!r}")
    return value


def _help(field: Declared, options: dict[str, Any]) -> str:
    sentences = [field.paragraphs[0]]
    default = field.default
    if options.get("action") == "store_false":
        sentences.insert(0, "Turn this off:")
    if options.get("action") == "append":
        sentences.append("May be repeated.")
    if options.get("type") is comma_separated:
        sentences.append("Separate them with commas.")
    if isinstance(default, (list, tuple)):
        default = ",".join(default)
    if default not in (MISSING, None, "") and not isinstance(default, bool) and "efault" not in sentences[0]:
        sentences.append(f"Default: {default}.")
    return " ".join(sentences).replace("%", "%%")
