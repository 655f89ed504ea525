"""The settings for reading data, in the groups that jobs inherit, and `DataOptions`, which the readers take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Annotated, Any

from myt5_hf.compat.releases import CURRENT, SECOND, Release
from myt5_hf.data.tasks import TaskName
from myt5_hf.files.table import FileSettings, InputColumns, ReadOptions, TableSettings
from myt5_hf.settings import Flag, Share, comma_separated


@dataclass(frozen=True, kw_only=True)
class LanguageChoice:
    """For data in several languages."""

    languages: Annotated[Sequence[str] | None, Flag(type=comma_separated)] = None
    """Use only these languages."""

    def __post_init__(self) -> None:
        if self.languages is not None:  # one name is not a list of its letters
            languages = [self.languages] if isinstance(self.languages, str) else list(self.languages)
            object.__setattr__(self, "languages", languages)


@dataclass(frozen=True, kw_only=True)
class SkippingBadRecords:
    """For data that may be damaged in places."""

    skip_bad_records: bool = False
    """Skip and count records that cannot be read, instead of stopping."""


@dataclass(frozen=True, kw_only=True)
class TextReading(FileSettings):
    """How to read a corpus."""

    input_column: Annotated[str | None, Flag(metavar="COLUMN")] = None
    """The column or field that holds the text, if it is not `text`."""


@dataclass(frozen=True, kw_only=True)
class TaskReading(LanguageChoice, SkippingBadRecords, TableSettings):
    """How to read a task's examples."""

    target_language: Annotated[str | None, Flag(metavar="CODE")] = None
    """The language of the targets, if the file names do not show it."""
    validation_share: Share | None = None
    """Hold out this share of the training data for validation, such as 0.1."""


@dataclass(frozen=True, kw_only=True)
class Corrupting:
    """For a job that can make its examples from clean text."""

    corrupt: Annotated[str | Sequence[str] | None, Flag(metavar="KIND")] = None
    """Read clean text, and make the inputs by losing its `marks`, `case`, `spaces` or `punctuation`, or by `typos`.
    A model that was trained so is evaluated so, unless the data has pairs."""


@dataclass(frozen=True, kw_only=True)
class ModelInputs(InputColumns):
    """How to read the inputs of a trained model."""

    target_language: Annotated[str | None, Flag(metavar="CODE")] = None
    """The language to name in each input's prefix, for a model that was trained with such prefixes."""
    task: TaskName | None = None
    """The task, which decides how a file of inputs is read. By default it is the model's."""


@dataclass(frozen=True, kw_only=True)
class DataOptions(ReadOptions, TaskReading, Corrupting):
    """All that says how to read a task's data: the user's settings, and what a checkpoint or a stored run adds."""

    token: str | None = None
    """For a dataset on the Hub."""
    earlier_rules: Release | bool = False
    """The release whose way of reading a stored run needs. True is the second."""
    held_out_threshold: int | None = None
    """The threshold for `validation_share` that a checkpoint recorded. See `held_out`."""
    trained_columns: Sequence[Mapping[str, Any]] = ()
    """The columns that a checkpoint recorded. See `columns.trained_choice`."""

    def __post_init__(self) -> None:
        from myt5_hf.data.corruptions import checked_kinds  # its regular expressions take a while to load

        ReadOptions.__post_init__(self)
        LanguageChoice.__post_init__(self)
        object.__setattr__(self, "corrupt", checked_kinds(self.corrupt))

    @classmethod
    def of(cls, settings: object, **more: Any) -> "DataOptions":
        """Takes from a job's settings those that are about reading."""
        names = [field.name for field in fields(cls) if hasattr(settings, field.name)]
        return cls(**{name: getattr(settings, name) for name in names} | more)

    @property
    def release(self) -> Release:
        """The release whose way of reading is used."""
        if isinstance(self.earlier_rules, Release):
            return self.earlier_rules
        return SECOND if self.earlier_rules else CURRENT
