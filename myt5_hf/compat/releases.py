"""What earlier releases did differently, as one value that is resolved when their stored work is opened.

A run must resume with the examples, languages, held-out rows and arithmetic that it began with, even where those were
wrong. Their ways of reading names are in `path_rules.py`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar, cast

from myt5_hf.errors import MyT5Error

Reading = TypeVar("Reading")

DATA_RULES = 3
EARLIER_QUOTES = cast(Any, "each cell")
"""The first two releases took the quotes off every TSV cell that had them."""

# The settings that stored files may predate, with the values that those files imply.
EARLIER_DATA_SETTINGS = {"spelled_share": 0.0, "normalise": None, "quotes": "auto"}
EARLIER_GENERATION_SETTINGS: dict[str, object] = {
    "spelled": False,
    "normalise": None,
    "chunk": None,
    "prefix": "",
    "only_change": None,
    "protect": [],
    "choices": None,
    "from_input": False,
    "word_scores": False,
}
# The first two releases would resume fine-tuning without these, so a run that uses any gets a format that they refuse.
LATER_FINETUNING_SETTINGS = ("metric", "patience", "language_prefix", "label_smoothing", "average_checkpoints")
# A stored run has these marks if the release that began it had the feature.
_FEATURES = ("fast_layers", "isolated_validation")


@dataclass(frozen=True)
class Release:
    """How a run reads and computes. The defaults are today's."""

    data_rules: int | None = DATA_RULES
    """The version of the rules for file names. The first two releases recorded none."""
    takes_any_name: bool = False
    """Whether any name is a language, and only text, JSON and tables are seen."""
    fuses_pretraining_layers: bool = True
    fast_layers: bool = True
    """Whether fine-tuning may use the fast layers, which round and draw random numbers differently."""
    isolated_validation: bool = True
    """Whether a validation leaves the random state alone."""
    identifies_model_by_weights: bool = True
    """Otherwise a base model is known by its folder's name."""
    deciding_score: str = "normalised_score"
    """The entry of Trainer's log that selects the best checkpoint."""

    @property
    def holds_out_by_language(self) -> bool:
        """Whether each language has a threshold of its own, which a checkpoint cannot record."""
        return self.data_rules is None

    @property
    def data_mark(self) -> dict[str, int]:
        """What stored work records of its rules."""
        return {} if self.data_rules is None else {"data_rules": self.data_rules}

    @property
    def feature_marks(self) -> dict[str, bool]:
        """What a fine-tuning run records of its arithmetic."""
        return {name: True for name in _FEATURES if getattr(self, name)}

    def with_its_quotes(self, reading: Reading) -> Reading:
        """These settings for reading, with quotes as the release read them."""
        return reading if self.data_rules else replace(cast(Any, reading), quotes=EARLIER_QUOTES)

    def options(self, given: Reading) -> Reading:
        """The `DataOptions` with which a run of this release goes on."""
        options = cast(Any, given)
        if self.data_rules == DATA_RULES:
            return given
        if self.data_rules is None and options.quotes not in ("auto", EARLIER_QUOTES):
            raise MyT5Error(
                "this run was started by an earlier release, and must read its rows the same way; leave out --quotes"
            )
        return replace(self.with_its_quotes(options), earlier_rules=self)


CURRENT = Release()
SECOND = Release(data_rules=None)
FIRST = replace(
    SECOND,
    takes_any_name=True,
    fuses_pretraining_layers=False,
    identifies_model_by_weights=False,
    deciding_score="score",
)


def release_of_record(stored: Mapping[str, Any] | None) -> Release:
    """The release that wrote a plan, a checkpoint's record or a run's identity. None is new work."""
    return CURRENT if stored is None else Release(stored.get("data_rules"))


def release_of_finetuning(stored_run: Mapping[str, Any] | None) -> Release:
    """The release that began a fine-tuning run. The first recorded no kind."""
    if stored_run is None:
        return CURRENT
    identity = stored_run["identity"]
    release = release_of_record(identity) if "kind" in stored_run else FIRST
    features: dict[str, Any] = {name: name in identity for name in _FEATURES}
    return replace(release, **features)


def release_of_pretraining(stored_run: Mapping[str, Any] | None, checkpoints: Path) -> Release:
    """The release that began a pretraining run."""
    if stored_run is not None:
        return release_of_record(stored_run["identity"])
    return FIRST if kind_of_run(None, checkpoints) else CURRENT


def kind_of_run(stored_run: Mapping[str, Any] | None, checkpoints: Path) -> str | None:
    """What a folder's run is, if it has one. The first release described only fine-tuning, and without a kind."""
    if stored_run is not None:
        return stored_run.get("kind", "finetuning")
    return "pretraining" if any(checkpoints.glob("step-*")) else None


def lacks_its_prefixes(record: Mapping[str, Any]) -> bool:
    """Whether a checkpoint is of the first release, which recorded only that there were prefixes."""
    finetuning = record.get("finetuning", {})
    return bool(finetuning.get("target_language_prefix")) and "prefixes" not in finetuning
