"""Arguments that several functions share."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypedDict

from myt5_hf.data.tasks import METRIC_OF_TASK
from myt5_hf.errors import MyT5Error

if TYPE_CHECKING:
    from myt5_hf.data.examples import DataOptions
    from myt5_hf.files.recipes import Override

# By dotted keys, or as `key=value` texts like those of `--set`.
Changes = Mapping[str, object] | Sequence[str]


class DataArguments(TypedDict, total=False):
    input_column: str | int | Sequence[str | int]
    """A name, a number from 1, or a language. Several are joined by a space."""
    target_column: str | int | None
    """A name, a number from 1, or a language."""
    header: bool | None
    """Whether a table's first row names its columns."""
    config: str | None
    """A Hub data set's configuration, or a spreadsheet's sheet."""
    tags: Sequence[str]
    """Names for tags that are numbers."""
    encoding: str | None
    """The files' charset, if not UTF-8 or UTF-16."""
    languages: Sequence[str] | None
    """Only these."""
    target_language: str | None
    """The data's language, if its name does not say."""
    skip_bad_records: bool
    """Count them instead of stopping."""
    validation_share: float | None
    """Of the training data, to hold out."""


class HubArguments(TypedDict, total=False):
    revision: str | None
    """A branch, tag or commit."""
    token: str | None
    """In place of `HF_TOKEN` or the stored login."""
    cache_dir: str | None
    """In place of Hugging Face's cache."""


def check_keys(given: Mapping[str, object], kind: type) -> None:
    if unknown := [key for key in given if key not in kind.__annotations__]:
        raise TypeError(f"unexpected argument {unknown[0]!r}; these are known: {', '.join(kind.__annotations__)}")


def check_task(task: str) -> None:
    if task not in METRIC_OF_TASK:
        raise MyT5Error(f"there is no task {task!r}; the tasks are {', '.join(METRIC_OF_TASK)}")


def check_positive(**counts: int | None) -> None:
    for name, count in counts.items():
        if count is not None and not (isinstance(count, int) and count > 0):
            raise MyT5Error(f"{name} must be a whole number above 0, not {count!r}")


def names_of(names: Sequence[str] | None) -> list[str] | None:
    """One name is not taken for a list of its letters."""
    return None if names is None else [names] if isinstance(names, str) else list(names)


def data_options(given: DataArguments, token: str | None = None) -> "DataOptions":
    from myt5_hf.data.examples import DataOptions

    check_keys(given, DataArguments)
    inputs, target = given.get("input_column", ()), given.get("target_column")
    return DataOptions(
        given.get("encoding"),
        tuple(map(str, [inputs] if isinstance(inputs, (str, int)) else inputs or ())),
        None if target is None else str(target),
        given.get("header"),
        given.get("config"),
        tuple(names_of(given.get("tags")) or ()),
        languages=names_of(given.get("languages")),
        target_language=given.get("target_language"),
        skip_bad_records=given.get("skip_bad_records", False),
        validation_share=given.get("validation_share"),
        token=token,
    )


def overrides_of(settings: Changes, named: Mapping[str, object]) -> "list[Override]":
    """`settings`, then those that have arguments of their own and were given."""
    listed = settings.items() if isinstance(settings, Mapping) else names_of(settings) or ()
    return [*listed, *((key, value) for key, value in named.items() if value is not None)]
