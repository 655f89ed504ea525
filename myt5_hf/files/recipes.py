"""Reads YAML recipes into validated dataclasses, with `base:` files and `key=value` overrides."""

import ast
import dataclasses
import inspect
import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import MISSING, Field, fields, is_dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeVar, get_args, get_origin

import yaml
from pydantic import ConfigDict, TypeAdapter, ValidationError

from myt5_hf.errors import MyT5Error
from myt5_hf.files.streams import PathLike
from myt5_hf.files.text import read_text

MAX_RECIPE_BYTES = 1 << 20
MAX_RECIPE_VALUES = 100_000
MAX_RECIPE_DEPTH = 32
Recipe = TypeVar("Recipe")
# A shipped recipe's name, a YAML file, or what such a file would hold.
RecipeSource = PathLike | Mapping[str, object]
# `section.key=value` as on the command line, or a key and its value.
Override = str | tuple[str, object]
_PATH_SETTINGS = ("path", "data_files", "byte_maps", "init_from", "model", "baseline", "flores", "tasks_data")


class Settings:
    """Base of recipe dataclasses: unknown keys are errors."""

    __pydantic_config__ = ConfigDict(extra="forbid", allow_inf_nan=False)


def find_recipe(name_or_path: PathLike, shipped: Path) -> Path:
    for candidate in (Path(name_or_path), shipped / f"{name_or_path}.yaml"):
        if candidate.is_file():
            return candidate
    names = ", ".join(sorted(file.stem for file in shipped.glob("*.yaml")))
    raise MyT5Error(f"no recipe {name_or_path}: give a YAML file or one of {names}")


def load_recipe(
    kind: type[Recipe], name_or_path: RecipeSource, shipped: Path, overrides: Sequence[Override] = ()
) -> Recipe:
    if isinstance(name_or_path, Mapping):
        where, values = "the recipe", _on_base(dict(name_or_path), Path(), shipped, ())
    else:
        path = find_recipe(name_or_path, shipped)
        where, values = str(path), _with_bases(path, shipped, ())
    for override in overrides:
        key, value = _parse_override(override) if isinstance(override, str) else override
        for part in reversed(key.split(".")):
            value = {part: value}
        values = _merged(values, value)
    return validate(kind, _paths_as_text(values), where)


def _parse_override(override: str) -> tuple[str, object]:
    key, equals, text = override.partition("=")
    if not equals:
        raise MyT5Error(f"an override looks like section.key=value, not {override!r}")
    return key, _parse(text, f"--set {key}") if text[:1] in "[{" or text in ("null", "~") else text


def _paths_as_text(value: object) -> object:
    if isinstance(value, Mapping):
        return {key: _paths_as_text(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return list(map(_paths_as_text, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def validate(kind: type[Recipe], values: Any, where: PathLike) -> Recipe:
    try:
        return TypeAdapter(kind).validate_python(values)
    except ValidationError as error:
        raise MyT5Error(f"{where}: {'; '.join(_describe(problem) for problem in error.errors()[:5])}") from None


def _describe(problem: Any) -> str:
    key = ".".join(map(str, problem["loc"]))
    if problem["type"] == "unexpected_keyword_argument":
        return f"unknown setting {key}"
    found = f" (found {problem['input']!r})" if isinstance(problem["input"], str) else ""
    return f"{key}: {problem['msg'].removeprefix('Value error, ')}{found}".removeprefix(": ")


def expand_path(pattern: str, language: str = "{language}") -> str:
    """Expands `~`, `${VARIABLE}` and `{language}`."""
    for name in re.findall(r"\$\{(\w+)\}", pattern):
        if name not in os.environ:
            raise MyT5Error(f"the recipe's path {pattern} needs the environment variable {name}")
        pattern = pattern.replace(f"${{{name}}}", os.environ[name])
    return os.path.expanduser(pattern).replace("{language}", language)


def as_plain(recipe: Any) -> dict[str, Any]:
    """The recipe as it would come back from JSON."""
    assert dataclasses.is_dataclass(recipe)
    return TypeAdapter(type(recipe)).dump_python(recipe, mode="json")


def differences(old: Any, new: Any, key: str = "") -> Iterator[str]:
    """Each setting that differs, as `key: was x, is y`. Settings that `old` predates are passed over."""
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old:
            yield from differences(old[name], new.get(name), f"{key}.{name}".lstrip("."))
    elif old != new:
        yield f"{key}: was {old}, is {new}"


def check_resumable(output: PathLike, stored: dict[str, Any], now: dict[str, Any], defaults: dict[str, Any]) -> None:
    """A setting that the stored run predates had its default there."""
    known = _restricted(_merged(defaults, stored), now)
    if changes := list(differences(known, now)):
        raise MyT5Error(f"cannot resume {output}, as this run differs: {'; '.join(changes[:8])}")


def _restricted(values: Any, like: Any) -> Any:
    """Without the settings that no longer count."""
    if isinstance(values, dict) and isinstance(like, dict):
        return {key: _restricted(value, like[key]) for key, value in values.items() if key in like}
    return values


def _with_bases(path: Path, shipped: Path, seen: tuple[Path, ...]) -> dict[str, Any]:
    if path.resolve() in seen:
        raise MyT5Error(f"{path} is its own base")
    values = _parse(read_text(path, MAX_RECIPE_BYTES), str(path))
    if not isinstance(values, dict):
        raise MyT5Error(f"{path}: a recipe is a mapping of settings")
    return _on_base(values, path.parent, shipped, (*seen, path.resolve()))


def _on_base(values: dict[str, Any], folder: Path, shipped: Path, seen: tuple[Path, ...]) -> dict[str, Any]:
    if (base := values.pop("base", None)) is None:
        return values
    # A shipped recipe's base is a shipped one, whatever files lie in the working directory.
    beside = [folder / str(base), *[folder / f"{base}.yaml"] * (folder == shipped)]
    base_path = find_recipe(next(filter(Path.is_file, beside), str(base)), shipped)
    return _merged(_with_bases(base_path, shipped, seen), values)


def _merged(base: Any, overlay: Any) -> Any:
    if isinstance(base, dict) and isinstance(overlay, dict):
        return base | {key: _merged(base.get(key), value) for key, value in overlay.items()}
    return overlay


def _parse(text: str, where: str) -> Any:
    """Scalars stay text until validation: YAML's own typing reads Norwegian's `no` as false, and 1e-3 as text."""
    budget = iter(range(MAX_RECIPE_VALUES))

    def plain(node: yaml.Node, depth: int) -> Any:
        if depth > MAX_RECIPE_DEPTH or next(budget, None) is None:
            raise RecursionError
        if isinstance(node, yaml.SequenceNode):
            return [plain(item, depth + 1) for item in node.value]
        if isinstance(node, yaml.ScalarNode):
            return None if node.tag.endswith(":null") else node.value
        mapping: dict[str, Any] = {}
        inherited: dict[str, Any] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode) or key.value in mapping:
                raise MyT5Error(f"{where}, line {key.start_mark.line + 1}: a key must be text and stand only once")
            child = plain(value, depth + 1)
            if key.value == "<<" and isinstance(child, dict):
                inherited |= child
            else:
                mapping[key.value] = child
        return inherited | mapping

    try:
        root = yaml.compose(text, yaml.SafeLoader)
        return None if root is None else plain(root, 0)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        line = f", line {mark.line + 1}" if mark else ""
        raise MyT5Error(f"{where}{line}: not valid YAML ({getattr(error, 'problem', error)})") from None
    except RecursionError:
        raise MyT5Error(f"{where}: over {MAX_RECIPE_DEPTH} levels or {MAX_RECIPE_VALUES:,} values") from None


def without_paths(value: Any, key: str = "") -> Any:
    """Settings fit to publish: a local path is cut down to its last part, and Hub names stay."""
    if isinstance(value, dict):
        return {name: without_paths(item, name) for name, item in value.items()}
    if isinstance(value, list):
        return [without_paths(item, key) for item in value]
    if isinstance(value, str) and key in _PATH_SETTINGS:
        is_hub_name = re.fullmatch(r"\w[\w.-]*/[\w.-]+", value) and not os.path.exists(value)
        return value if is_hub_name else os.path.basename(value.split("?")[0].rstrip("/\\"))
    return value


class Setting(NamedTuple):
    key: str
    default: str
    meaning: str


def field_meanings(kind: type) -> dict[str, str]:
    (definition,) = ast.parse(inspect.getsource(kind)).body
    assert isinstance(definition, ast.ClassDef)
    return {
        ast.unparse(field.target): " ".join(str(below.value.value).split())
        for field, below in pairwise(definition.body)
        if isinstance(field, ast.AnnAssign) and isinstance(below, ast.Expr) and isinstance(below.value, ast.Constant)
    }


def list_settings(kind: type, prefix: str = "") -> Iterator[Setting]:
    meanings = field_meanings(kind)
    for field in fields(kind):
        key, meaning = prefix + field.name, meanings.get(field.name, "")
        parts = (field.type, *get_args(field.type))
        if section := next((part for part in parts if isinstance(part, type) and is_dataclass(part)), None):
            if meaning:
                yield Setting(key, _default(field), meaning)
            yield from list_settings(section, key + ("[]." if get_origin(field.type) is list else "."))
        else:
            choices = [choice for part in parts if get_origin(part) is Literal for choice in get_args(part)]
            listed = f" Choices: {', '.join(choices)}." if choices and meaning else ""
            yield Setting(key, _default(field), meaning + listed)


def _default(field: Field[object]) -> str:
    value = field.default if field.default_factory is MISSING else field.default_factory()
    if value is MISSING or is_dataclass(value):
        return "required" if value is MISSING else "{}"
    return value if isinstance(value, str) else json.dumps(value)
