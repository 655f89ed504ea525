"""Writes reference.md from the docstrings and the settings classes."""

import ast
import inspect
import re
import textwrap
from argparse import SUPPRESS, Action, ArgumentParser, _HelpAction, _SubParsersAction
from collections.abc import Iterable, Iterator
from dataclasses import MISSING
from pathlib import Path
from typing import Any

import myt5_hf
from myt5_hf.api import results
from myt5_hf.cli.main import build_parser
from myt5_hf.cli.options import RECIPES, settings_of, shipped_recipes
from myt5_hf.decoding.settings import GenerationSettings
from myt5_hf.jobs.shared import HubSettings
from myt5_hf.settings import declared, definition_of, field_meanings

PAGE = Path(__file__).with_name("reference.md")
# The aliases that only add a rule or a flag to a type.
PLAIN_TYPES = {
    **dict.fromkeys(("Count", "_CountOrZero", "_Tokens"), "int"),
    **dict.fromkeys(("Positive", "Share"), "float"),
    "Folder": "PathLike",
    "Columns": "str | int | Sequence[str | int]",
    "Texts": "PathLike | Iterable[str]",
    "TaskName": "str",
}


def table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    names = list(header)
    lines = [names, ["---"] * len(names), *([cell.replace("|", "\\|") for cell in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) if len(lines) > 2 else ""


def definition(value: Any) -> Any:
    return ast.parse(textwrap.dedent(inspect.getsource(value))).body[0]


def written_type(hint: ast.expr) -> str:
    """A type as the source has it, without the notes of `Annotated`."""
    if isinstance(hint, ast.Subscript) and ast.unparse(hint.value) == "Annotated" and isinstance(hint.slice, ast.Tuple):
        hint = hint.slice.elts[0]
    text = ast.unparse(hint).strip("'")
    return re.sub(r"\w+", lambda name: PLAIN_TYPES.get(name[0], name[0]), text)


def field_types(kind: type) -> dict[str, str]:
    assignments = (node for node in definition_of(kind).body if isinstance(node, ast.AnnAssign))
    return {ast.unparse(node.target): written_type(node.annotation) for node in assignments}


def settings_parameters(kind: type) -> dict[str, tuple[str, str]]:
    return {
        field.name: (field_types(field.owner)[field.name], "" if field.default is MISSING else repr(field.default))
        for field in declared(kind)
    }


def parameters(value: Any) -> dict[str, tuple[str, str]]:
    """Each one's type and default, as the source has them."""
    if hasattr(value, "settings"):
        return settings_parameters(value.settings)
    function = value.__init__ if inspect.isclass(value) else value
    if not inspect.isfunction(function) or (inspect.isclass(value) and issubclass(value, results.Result)):
        return {}
    args = definition(function).args
    defaults = [*[None] * (len(args.args) - len(args.defaults)), *args.defaults, *args.kw_defaults, None]
    return {
        "**" * (one is args.kwarg) + one.arg: (written_type(one.annotation), default and ast.unparse(default))
        for one, default in zip([*args.args, *args.kwonlyargs, args.kwarg], defaults, strict=True)
        if one and one.arg != "self"
    }


def docstring_parts(value: Any) -> tuple[str, dict[str, str], str]:
    """Its text, the meaning of each argument, and the example."""
    text, _, example = inspect.cleandoc(value.__doc__).partition("\nExample:\n")
    text, _, arguments = text.partition("\nArgs:\n")
    found = re.findall(r"^    (\w+): (.*(?:\n {8}.*)*)", arguments, re.MULTILINE)
    return text.strip(), {name: " ".join(meaning.split()) for name, meaning in found}, textwrap.dedent(example)


def fields_table(kind: type) -> str:
    meanings = field_meanings(kind)
    rows = ((f"`{name}`", f"`{hint}`", meanings.get(name, "")) for name, hint in field_types(kind).items())
    return table(("name", "type", ""), rows)


def arguments_table(arguments: dict[str, tuple[str, str]], meanings: dict[str, str]) -> str:
    rows = [
        (f"`{key}={default}`" if default else f"`{key}`", f"`{hint}`", meanings[key.lstrip("*")])
        for key, (hint, default) in arguments.items()
    ]
    return table(("argument", "type", ""), rows)


def python_api() -> Iterator[str]:
    yield "## Python"
    yield (
        "The examples run after `import myt5_hf`, with `tuned` a tiny model that has learned three French numbers, and "
        "`model` and `tokenizer` loaded from it. A text where data is expected is a path."
    )
    for name in sorted(myt5_hf.__all__, key=lambda name: (name[0].isupper(), name)):
        value = getattr(myt5_hf, name)
        text, meanings, example = docstring_parts(value)
        returns = f"Returns `{ast.unparse(definition(value).returns)}`." if inspect.isfunction(value) else ""
        yield from (f"### {name}", text, arguments_table(parameters(value), meanings), returns.replace("'", ""))
        yield from (fields_table(value) if inspect.isclass(value) else "", f"```pycon\n{example}\n```")
    yield "## Shared arguments and parts of results"
    parts = [kind for kind in vars(results).values() if inspect.isclass(kind) and results.Result in kind.__mro__[1:]]
    for shared in (GenerationSettings, HubSettings):
        yield from (f"### {shared.__name__}", arguments_table(settings_parameters(shared), field_meanings(shared)))
    for kind in parts:
        if kind.__name__ not in myt5_hf.__all__:
            base = kind.__bases__[0]
            inherited = f"Has those of `{base.__name__}`, and:" if base in parts else ""
            yield from (f"### {kind.__name__}", inherited, fields_table(kind))


def commands(parser: ArgumentParser) -> Iterator[tuple[str, str, list[Action]]]:
    """Each command's name, description and arguments."""
    for group in (action for action in parser._actions if isinstance(action, _SubParsersAction)):
        listed = {action.dest: action.help for action in group._choices_actions}
        for name, command in group.choices.items():
            own = [action for action in command._actions if not isinstance(action, (_HelpAction, _SubParsersAction))]
            yield f"myt5 {' '.join(command.prog.split()[1:])}", command.description or f"{listed[name]}.", own
            yield from commands(command)


def argument_row(action: Action) -> tuple[str, str]:
    value = action.metavar or (",".join(map(str, action.choices)) if action.choices else action.dest.upper())
    words = [", ".join(action.option_strings), "" if action.nargs == 0 else str(value)]
    meaning = ((action.help or "") % vars(action)).replace("<", "\\<")
    return f"`{' '.join(words).strip()}`", "Required. " * bool(action.required and action.option_strings) + meaning


def command_line() -> Iterator[str]:
    yield "## Commands"
    yield (
        "Every command but `run` takes `-q` or `--quiet`, which leaves only results, warnings and errors. If a flag is "
        "given twice, its last value counts, with a warning, unless it may be repeated."
    )
    for name, description, actions in commands(build_parser()):
        rows = [argument_row(action) for action in actions if action.help != SUPPRESS and action.dest != "quiet"]
        yield from (f"### {name}", (description[0].upper() + description[1:]).replace("<", "\\<"))
        yield table(("argument", ""), rows)
    yield "## Recipe settings"
    for kind in RECIPES:
        yield f"### {kind.capitalize()} settings"
        yield f"Shipped recipes: {', '.join(f'`{name}`' for name in shipped_recipes(kind))}."
        yield table(("setting", "default", ""), ((f"`{k}`", f"`{d}`", text) for k, d, text in settings_of(kind)))


def reference() -> str:
    heading = ["# Reference", "`python docs/make_reference.py` writes this page from the code."]
    heading.append(
        "The package offers what this page lists. Any other module, function or class is internal, and may change or "
        "move. Only those that [a release up to 0.3.0](architecture.md#two-promises) had are kept at their old paths."
    )
    contents = "[Python](#python) · [Commands](#commands) · [Recipe settings](#recipe-settings)"
    return "\n\n".join(filter(None, [*heading, contents, *python_api(), *command_line()])) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
