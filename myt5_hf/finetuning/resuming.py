"""Recognises a run that is resumed: its last checkpoint, what must stay the same, and what may grow."""

from __future__ import annotations

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from myt5_hf.codec.unicode_form import form_of
from myt5_hf.errors import MyT5Error
from myt5_hf.files.recipes import as_plain
from myt5_hf.files.records import Record, read_json
from myt5_hf.finetuning.best_checkpoint import STATE_FILE, is_out_of_patience
from myt5_hf.finetuning.plan import Timed
from myt5_hf.finetuning.recipe import FinetuningRecipe
from myt5_hf.optimising.schedules import learning_rate
from myt5_hf.publishing.run_output import CHECKPOINTS_FOLDER, claim_run, stored_run
from myt5_hf.tokenizer.plain import codec_of, is_spelling

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase

# Marks the runs that may use the fast layers, which round and draw random numbers differently.
_FAST_LAYERS = "fast_layers"
# Marks the runs whose validations leave the random state alone. In earlier ones each drew a number.
_ISOLATED_VALIDATION = "isolated_validation"
# Earlier releases would resume a run without these, so one that uses any gets a format that they refuse.
_LATER_SETTINGS = ("metric", "patience", "language_prefix", "label_smoothing", "average_checkpoints")


@dataclass(frozen=True)
class EarlierWork:
    """What the output folder holds of this run. For a new run that is nothing."""

    output: Path
    stored: Record | None
    """What the run recorded of itself when it began."""
    latest: Path | None
    """Its last whole checkpoint."""

    @classmethod
    def in_folder(cls, output: Path) -> EarlierWork:
        """Reads the output folder."""
        return cls(output, stored_run(output), last_whole_checkpoint(output))

    @property
    def identity(self) -> Record | None:
        """All that the run recorded as having to stay the same."""
        return self.stored["identity"] if self.stored else None

    @property
    def step(self) -> int:
        """The step that the run resumes from."""
        return _step_of(self.latest) if self.latest else 0

    @property
    def is_of_first_release(self) -> bool:
        """Whether version 0.1 began the run."""
        return self.stored is not None and "kind" not in self.stored

    @property
    def allows_fast_layers(self) -> bool:
        """Whether the run is new, or was begun by a release that has the fast layers."""
        return self.identity is None or _FAST_LAYERS in self.identity

    @property
    def isolates_validation(self) -> bool:
        """Whether the run is new, or was begun by a release in which validating does not change the dropout."""
        return self.identity is None or _ISOLATED_VALIDATION in self.identity

    @property
    def timed(self) -> Timed | None:
        """What the run's minutes came to, if it began with minutes."""
        recorded = (self.identity or {}).get("timed")
        return Timed(**recorded) if recorded else None

    def has_stopped_early(self, patience: int | None) -> bool:
        """Whether the last checkpoint is one after which this patience ends the run."""
        if self.latest is None:
            return False
        state = read_json(self.latest / STATE_FILE)
        return is_out_of_patience(state["log_history"], state.get("best_global_step"), patience)

    def is_extended_by(self, recipe: FinetuningRecipe) -> bool:
        """Whether the recipe has more steps than the run had."""
        return self.identity is not None and recipe.total_steps > self.identity["steps"]

    def claim(self, recipe: FinetuningRecipe, identity: Record) -> None:
        """Records a new run, or refuses a different one. The steps may grow, and a patience may be set anew."""
        if self.allows_fast_layers:
            identity = identity | {_FAST_LAYERS: True}
        if self.isolates_validation:
            identity = identity | {_ISOLATED_VALIDATION: True}
        renewed = []
        if self.is_extended_by(recipe):
            if self.has_stopped_early(recipe.patience):
                raise MyT5Error(
                    f"{self.output} stopped at step {self.step:,} because its score no longer improved, so more steps "
                    f"would change nothing; to continue, also pass a --patience above {recipe.patience}"
                )
            renewed.append("steps")
        if self.timed:
            renewed.append("timed")
        if recipe.patience:
            renewed.append("patience")
        defaults = as_plain(FinetuningRecipe(recipe.task, recipe.steps, spelled=False))
        uses_later_settings = any(identity[name] != defaults[name] for name in _LATER_SETTINGS)
        claim_run(self.output, "finetuning", identity, defaults, 2 if uses_later_settings else 1, renewed)

    def remove_unfinished_checkpoints(self) -> None:
        """Removes what a run left when it was cut off while saving. Writing over those files can fail."""
        for folder in _numbered_checkpoints(self.output):
            if _step_of(folder) > self.step:
                shutil.rmtree(folder, ignore_errors=True)

    def extension_lines(self, recipe: FinetuningRecipe) -> list[str]:
        """Says what more steps do to the learning rate. It is empty if the run is not extended."""
        if self.identity is None or not self.is_extended_by(recipe):
            return []
        steps_before = self.identity["steps"]
        line = f"extending the run from {steps_before:,} to {recipe.total_steps:,} steps: "
        last_step = max(self.step, 1)
        last_rate = learning_rate(recipe.optimiser, last_step, steps_before)
        if last_rate == learning_rate(recipe.optimiser, last_step, recipe.total_steps):
            return [line + "the learning rate continues as if the run had been this long from the start"]
        next_rate = learning_rate(recipe.optimiser, self.step + 1, recipe.total_steps)
        return [
            f"{line}the {recipe.optimiser.schedule} schedule is stretched, so the learning rate goes from "
            f"{last_rate:.2g} to {next_rate:.2g} at step {self.step + 1:,}, and the score may fall at first"
        ]


def run_identity(recipe: FinetuningRecipe, tokenizer: PreTrainedTokenizerBase, data_digest: str) -> Record:
    """All that must stay the same when the run is resumed, except the base model."""
    identity = as_plain(recipe) | text_form(recipe, tokenizer)
    del identity["run"]
    for name in ("epochs", "minutes"):  # they have become steps
        del identity[name]
    codec = codec_of(tokenizer)
    identity["inventory"] = codec.maps.fingerprint if codec else None
    if is_spelling(tokenizer):
        # Earlier releases skip the settings that they do not know, and would resume with codes.
        identity["inventory"] += " spelled"
    identity["data"] = data_digest
    return identity


def text_form(recipe: FinetuningRecipe, tokenizer: PreTrainedTokenizerBase) -> Record:
    """Says whether the run's text is spelled, and in which Unicode form it is."""
    return {"spelled": is_spelling(tokenizer), "normalise": form_of(recipe.normalise)}


def last_whole_checkpoint(output: Path) -> Path | None:
    """Finds the newest checkpoint. Trainer writes its state last, so one without a readable state was cut off."""
    for folder in sorted(_numbered_checkpoints(output), key=_step_of, reverse=True):
        try:
            read_json(folder / STATE_FILE)
        except MyT5Error:
            continue
        return folder
    return None


def _numbered_checkpoints(output: Path) -> list[Path]:
    folders = (output / CHECKPOINTS_FOLDER).glob("checkpoint-*")
    return [folder for folder in folders if folder.name.partition("-")[2].isdigit()]


def _step_of(checkpoint: Path) -> int:
    return int(checkpoint.name.partition("-")[2])
