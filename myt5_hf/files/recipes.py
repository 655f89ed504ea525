"""Reads YAML recipes into validated dataclasses, compares stored recipes, and lists their settings.

A recipe may name another as its `base:`, and `section.key=value` overrides are applied last.
"""

import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import MISSING, is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeVar, cast, get_args, get_origin

import yaml
from pydantic import ConfigDict, TypeAdapter, ValidationError

from myt5_hf.errors import MyT5Error
from myt5_hf.files.records import Record
from myt5_hf.files.streams import PathLike, is_repo_name
from myt5_hf.files.text import read_text
from myt5_hf.settings import declared, field_meanings

if TYPE_CHECKING:
    from pydantic_core import ErrorDetails

MAX_RECIPE_BYTES = 1 << 20
MAX_RECIPE_VALUES = 100_000
MAX_RECIPE_DEPTH = 32

Recipe = TypeVar("Recipe")
Value = TypeVar("Value")
# A shipped recipe's name, a YAML file, or what such a file would hold.
RecipeSource = PathLike | Mapping[str, object]
# `section.key=value` as on the command line, or a key and its value.
Override = str | tuple[str, object]

_PATH_SETTINGS = ("path", "data_files", "byte_maps", "init_from", "model", "baseline", "flores", "tasks_data")


class Settings:
    """The base of recipe dataclasses. It makes unknown keys errors."""

    __pydantic_config__ = ConfigDict(extra="forbid", allow_inf_nan=False)


# Loading


def load_recipe(
    kind: type[Recipe], name_or_path: RecipeSource, shipped: Path, overrides: Sequence[Override] = ()
) -> Recipe:
    """Reads a recipe as the dataclass `kind`. `shipped` is the folder of the recipes that have names."""
    where = "the recipe" if isinstance(name_or_path, Mapping) else str(find_recipe(name_or_path, shipped))
    values: Record = {}
    for layer in _layers(name_or_path, shipped, overrides):
        values = _merged(values, layer.values)
    return validate(kind, _paths_as_text(values), where)


def given_settings(name_or_path: RecipeSource, shipped: Path, overrides: Sequence[Override] = ()) -> set[str]:
    """Lists the settings that the user gave, as `section.key`. Those of shipped recipes do not count."""
    given: set[str] = set()
    for layer in _layers(name_or_path, shipped, overrides):
        if not layer.is_shipped:
            given.update(_keys_of(layer.values))
    return given


def find_recipe(name_or_path: PathLike, shipped: Path) -> Path:
    """Returns the file of this path, or else the shipped recipe of this name."""
    for candidate in (Path(name_or_path), shipped / f"{name_or_path}.yaml"):
        if candidate.is_file():
            return candidate
    names = ", ".join(sorted(file.stem for file in shipped.glob("*.yaml")))
    raise MyT5Error(f"no recipe {name_or_path}: give a YAML file or one of {names}")


def validate(kind: type[Recipe], values: object, where: PathLike) -> Recipe:
    """Converts plain values to the dataclass `kind`, and names the settings that do not fit."""
    try:
        return TypeAdapter(kind).validate_python(values)
    except ValidationError as error:
        problems = "; ".join(map(_describe, error.errors()[:5]))
        raise MyT5Error(f"{where}: {problems}") from None


def expand_path(pattern: str, language: str = "{language}") -> str:
    """Expands `~`, `${VARIABLE}` and `{language}` in a recipe's path."""
    for name in re.findall(r"\$\{(\w+)\}", pattern):
        if name not in os.environ:
            raise MyT5Error(f"the recipe's path {pattern} needs the environment variable {name}")
        pattern = pattern.replace(f"${{{name}}}", os.environ[name])
    return os.path.expanduser(pattern).replace("{language}", language)


def _describe(problem: "ErrorDetails") -> str:
    key = ".".join(map(str, problem["loc"]))
    if problem["type"] == "unexpected_keyword_argument":
        return f"unknown setting {key}"
    message = problem["msg"].removeprefix("Value error, ")
    if isinstance(problem["input"], str):
        message += f" (found {problem['input']!r})"
    return f"{key}: {message}" if key else message


class _Layer(NamedTuple):
    """The settings of one file, or one override."""

    values: Record
    is_shipped: bool = False


def _layers(name_or_path: RecipeSource, shipped: Path, overrides: Sequence[Override]) -> list[_Layer]:
    """Lists a recipe's bases, the recipe itself and the overrides, in the order in which they apply."""
    if isinstance(name_or_path, Mapping):
        layers = _on_top_of_base(dict(name_or_path), Path(), shipped, ())
    else:
        layers = _read_with_bases(find_recipe(name_or_path, shipped), shipped, ())
    return layers + [_Layer(_as_nested(override)) for override in overrides]


def _read_with_bases(path: Path, shipped: Path, seen: tuple[Path, ...]) -> list[_Layer]:
    if path.resolve() in seen:
        raise MyT5Error(f"{path} is its own base; change or remove its `base`")
    values = _parse_yaml(read_text(path, MAX_RECIPE_BYTES), str(path))
    if not isinstance(values, dict):
        raise MyT5Error(f"{path}: a recipe must be a YAML mapping of settings")
    return _on_top_of_base(values, path.parent, shipped, (*seen, path.resolve()))


def _on_top_of_base(values: Record, folder: Path, shipped: Path, seen: tuple[Path, ...]) -> list[_Layer]:
    base = values.pop("base", None)
    own = _Layer(values, is_shipped=folder.resolve() == shipped.resolve())
    if base is None:
        return [own]
    beside = [folder / str(base)]
    if folder == shipped:
        # A shipped recipe's base is a shipped one, whatever files lie in the working directory.
        beside.append(folder / f"{base}.yaml")
    base_path = find_recipe(next(filter(Path.is_file, beside), str(base)), shipped)
    return [*_read_with_bases(base_path, shipped, seen), own]


def _keys_of(values: Mapping[str, object]) -> Iterator[str]:
    for key, value in values.items():
        yield key
        if isinstance(value, Mapping):
            yield from (f"{key}.{inner}" for inner in _keys_of(value))


def _merged(base: Record, overlay: Record) -> Record:
    """Sections are merged key by key. Any other value is replaced."""
    merged = dict(base)
    for key, value in overlay.items():
        if isinstance(value, dict) and isinstance(base.get(key), dict):
            merged[key] = _merged(base[key], value)
        else:
            merged[key] = value
    return merged


def _as_nested(override: Override) -> Record:
    """`a.b=1` as `{"a": {"b": "1"}}`."""
    key, value = _parse_override(override) if isinstance(override, str) else override
    outermost, *inner = key.split(".")
    for part in reversed(inner):
        value = {part: value}
    return {outermost: value}


def _parse_override(override: str) -> tuple[str, object]:
    key, equals, text = override.partition("=")
    if not equals:
        raise MyT5Error(f"an override must look like section.key=value, not {override!r}")
    if text.startswith(("[", "{")) or text in ("", "null", "~"):
        return key, _parse_yaml(text, f"--set {key}")
    return key, text


def _paths_as_text(value: object) -> object:
    if isinstance(value, Mapping):
        return {key: _paths_as_text(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return list(map(_paths_as_text, value))
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value


def _parse_yaml(text: str, where: str) -> object:
    """Scalars stay text until validation. YAML itself reads Norwegian's `no` as false, and 1e-3 as text."""
    values_seen = 0

    def plain(node: yaml.Node, depth: int) -> object:
        # Aliases let a short file stand for an endless or enormous value.
        nonlocal values_seen
        values_seen += 1
        if depth > MAX_RECIPE_DEPTH or values_seen > MAX_RECIPE_VALUES:
            raise RecursionError
        if isinstance(node, yaml.SequenceNode):
            return [plain(item, depth + 1) for item in node.value]
        if isinstance(node, yaml.ScalarNode):
            return None if node.tag.endswith(":null") else node.value
        own: Record = {}
        inherited: Record = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode) or key.value in own:
                line = key.start_mark.line + 1
                raise MyT5Error(f"{where}, line {line}: a key must be text and stand only once")
            child = plain(value, depth + 1)
            if key.value == "<<" and isinstance(child, dict):
                inherited |= child
            else:
                own[key.value] = child
        return inherited | own

    try:
        root = yaml.compose(text, yaml.SafeLoader)
        return None if root is None else plain(root, 0)
    except yaml.YAMLError as error:
        if mark := getattr(error, "problem_mark", None):
            where += f", line {mark.line + 1}"
        raise MyT5Error(f"{where}: not valid YAML ({getattr(error, 'problem', error)})") from None
    except RecursionError:
        limits = f"{MAX_RECIPE_DEPTH} levels or {MAX_RECIPE_VALUES:,} values"
        raise MyT5Error(f"{where}: over {limits}") from None


# Storing and comparing


def as_plain(recipe: object) -> Record:
    """Returns a recipe as it would come back from JSON."""
    assert is_dataclass(recipe)
    return TypeAdapter(type(recipe)).dump_python(recipe, mode="json")


def without_paths(value: Value, key: str = "") -> Value:
    """Returns settings that are fit to publish: a local path is cut down to its last part.

    Hub names stay. `key` is the name of the setting, if `value` is a single one.
    """
    if isinstance(value, dict):
        return cast(Value, {name: without_paths(item, name) for name, item in value.items()})
    if isinstance(value, list):
        return cast(Value, [without_paths(item, key) for item in value])
    if not isinstance(value, str) or key not in _PATH_SETTINGS:
        return value
    if is_repo_name(value):
        return value
    without_query = value.split("?")[0]  # an address may carry a token
    return cast(Value, os.path.basename(without_query.rstrip("/\\")))


def check_resumable(output: PathLike, stored: Record, now: Record, defaults: Record) -> None:
    """Refuses to resume a run with other settings. One that the stored run predates had its default."""
    before = _only_keys_of(now, _merged(defaults, stored))
    changes = list(differences(before, now))
    if changes:
        raise MyT5Error(f"cannot resume {output}, as this run differs: {'; '.join(changes[:8])}")


def differences(old: object, new: object, key: str = "") -> Iterator[str]:
    """Yields each setting that differs, as `key: was x, is y`. Settings that `old` lacks are skipped."""
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old:
            yield from differences(old[name], new.get(name), f"{key}.{name}".lstrip("."))
    elif old != new:
        yield f"{key}: was {old}, is {new}"


def _only_keys_of(model: object, values: object) -> object:
    """`values` without the settings that no longer count."""
    if isinstance(values, dict) and isinstance(model, dict):
        return {key: _only_keys_of(model[key], value) for key, value in values.items() if key in model}
    return values


# Listing the settings


class Setting(NamedTuple):
    """One setting of a recipe, as `--list-settings` and the reference show it."""

    key: str
    default: str
    meaning: str


def list_settings(kind: type, prefix: str = "") -> Iterator[Setting]:
    """Yields every setting of a recipe's dataclass, with those of its sections."""
    meanings = field_meanings(kind)
    for field in declared(kind):
        key = prefix + field.name
        meaning = meanings.get(field.name, "")
        listed = [item for part in field.types if get_origin(part) is list for item in get_args(part)]
        sections = [part for part in (*field.types, *listed) if isinstance(part, type) and is_dataclass(part)]
        literals = [choice for part in listed if get_origin(part) is Literal for choice in get_args(part)]
        if choices := [*field.choices, *literals]:
            meaning += f" Choices: {', '.join(choices)}."
        if meaning or not sections:
            yield Setting(key, _shown_default(field.default), meaning)
        if sections:
            yield from list_settings(sections[0], key + ("[]." if listed else "."))


def _shown_default(value: object) -> str:
    if value is MISSING:
        return "required"
    if is_dataclass(value):
        return "{}"
    if isinstance(value, str):
        return value
    return json.dumps(value)
