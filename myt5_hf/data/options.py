"""The options for reading a task's data."""

from collections.abc import Sequence
from dataclasses import dataclass

from myt5_hf.data.corruptions import checked_kinds
from myt5_hf.files.table import ReadOptions


@dataclass(frozen=True)
class DataOptions(ReadOptions):
    """Adds to the options for one table those for choosing files and rows."""

    languages: Sequence[str] | None = None
    """Read only these."""
    target_language: str | None = None
    """Names the language of data that does not say it."""
    skip_bad_records: bool = False
    validation_share: float | None = None
    """The share of the training data to hold out."""
    token: str | None = None
    """For a dataset on the Hub."""
    earlier_rules: bool = False
    """Read as earlier releases did, for a run or a checkpoint of theirs."""
    held_out_threshold: int | None = None
    """The threshold for `validation_share` that a checkpoint recorded. See `held_out`."""
    corrupt: Sequence[str] = ()
    """Read clean text as the targets, and make the inputs by these kinds of damage."""

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "corrupt", checked_kinds(self.corrupt))
        if isinstance(self.languages, str):
            object.__setattr__(self, "languages", [self.languages])
        elif self.languages is not None:
            object.__setattr__(self, "languages", list(self.languages))
