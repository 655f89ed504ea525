"""The arguments that several functions of the Python API share, and the checks of them."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypedDict, cast

from myt5_hf.data.tasks import METRIC_OF_TASK
from myt5_hf.errors import MyT5Error, check_keys
from myt5_hf.files.table import Quotes

if TYPE_CHECKING:
    from myt5_hf.data.options import DataOptions
    from myt5_hf.files.recipes import Override

# Changes to a recipe: by dotted keys, or as `key=value` texts like those of `--set`.
Changes = Mapping[str, object] | Sequence[str]


class DataArguments(TypedDict, total=False):
    """How to read the data. Each is also a flag of the commands."""

    input_column: str | int | Sequence[str | int]
    """The input column: its name, its number (from 1) or its language. Several are joined by a space."""
    target_column: str | int | Sequence[str | int] | None
    """The target column: its name, its number (from 1) or its language. Several give several references."""
    header: bool | None
    """Whether a table's first row names its columns."""
    config: str | None
    """The configuration of a Hub dataset, or the sheet of a spreadsheet."""
    tags: Sequence[str]
    """The names of the tags in order, if the data stores tags as numbers."""
    encoding: str | None
    """The character encoding of the files, if it is not UTF-8 or UTF-16."""
    quotes: Quotes
    """Whether a table's quotes enclose cells (`spreadsheet`) or are `text`. `auto` detects it."""
    languages: Sequence[str] | None
    """Use only these languages."""
    target_language: str | None
    """The language of the data, if the file names do not show it."""
    skip_bad_records: bool
    """Skip and count records that cannot be read, instead of stopping."""
    validation_share: float | None
    """The share of the training data to hold out for validation."""
    corrupt: str | Sequence[str] | None
    """Make the inputs from clean text, by losing its `marks`, `case`, `spaces` or `punctuation`, or by `typos`."""


class HubArguments(TypedDict, total=False):
    """The revision, token and cache folder for the Hub."""

    revision: str | None
    """A branch, tag or commit."""
    token: str | None
    """A Hub access token, instead of `HF_TOKEN` or the stored login."""
    cache_dir: str | None
    """The folder for downloaded files, instead of the Hugging Face cache."""


def data_options(given: DataArguments, token: str | None = None) -> "DataOptions":
    """Returns the options that the readers take. Their fields have the arguments' names."""
    from myt5_hf.data.options import DataOptions

    check_keys(given, DataArguments)
    return DataOptions(**cast(dict[str, Any], given), token=token)


def overrides_of(settings: Changes, named: Mapping[str, object]) -> "list[Override]":
    """Lists the changes to a recipe: `settings`, then those of `named` that were given."""
    overrides: list[Override] = []
    if isinstance(settings, Mapping):
        overrides += settings.items()
    else:
        overrides += names_of(settings) or ()
    overrides += [(key, value) for key, value in named.items() if value is not None]
    return overrides


def names_of(names: Sequence[str] | None) -> list[str] | None:
    """Returns names as a list. One name is not taken for a list of its letters."""
    if names is None:
        return None
    if isinstance(names, str):
        return [names]
    return list(names)


def check_task(task: str) -> None:
    """Refuses a name that is no task."""
    if task not in METRIC_OF_TASK:
        raise MyT5Error(f"there is no task {task!r}; the tasks are {', '.join(METRIC_OF_TASK)}")


def check_positive(**counts: int | None) -> None:
    """Refuses any of these arguments that is neither None nor a whole number above 0."""
    for name, count in counts.items():
        if count is not None and not (isinstance(count, int) and count > 0):
            raise MyT5Error(f"{name} must be a whole number above 0, not {count!r}")
