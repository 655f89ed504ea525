"""Recognises a run that is resumed: its last checkpoint, what must stay the same, and what may grow."""

from __future__ import annotations

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from myt5_hf.codec.unicode_form import form_of
from myt5_hf.compat.releases import LATER_FINETUNING_SETTINGS, Release, release_of_finetuning
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import PARTIAL_SUFFIX
from myt5_hf.files.recipes import as_plain
from myt5_hf.files.records import Record, read_json
from myt5_hf.finetuning.best_checkpoint import is_out_of_patience
from myt5_hf.finetuning.plan import Timed
from myt5_hf.finetuning.recipe import FinetuningRecipe
from myt5_hf.model.run_folders import TRAINER_STATE, last_whole_checkpoint, numbered_checkpoints, step_of
from myt5_hf.optimising.schedules import learning_rate
from myt5_hf.publishing.run_output import CHECKPOINTS_FOLDER, claim_run, stored_run
from myt5_hf.tokenizer.plain import codec_of, is_spelling

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase


@dataclass(frozen=True)
class StoredWork:
    """What the output folder holds of this run. For a new run that is nothing."""

    output: Path
    stored: Record | None
    """What the run recorded of itself when it began."""
    latest: Path | None
    """Its last whole checkpoint."""

    @classmethod
    def in_folder(cls, output: Path) -> StoredWork:
        """Reads the output folder."""
        return cls(output, stored_run(output), last_whole_checkpoint(output))

    @property
    def identity(self) -> Record | None:
        """All that the run recorded as having to stay the same."""
        return self.stored["identity"] if self.stored else None

    @property
    def step(self) -> int:
        """The step that the run resumes from."""
        return step_of(self.latest) if self.latest else 0

    @property
    def release(self) -> Release:
        """The release that began the run."""
        return release_of_finetuning(self.stored)

    @property
    def timed(self) -> Timed | None:
        """What the run's minutes came to, if it began with minutes."""
        recorded = (self.identity or {}).get("timed")
        return Timed(**recorded) if recorded else None

    def has_stopped_early(self, patience: int | None) -> bool:
        """Whether the last checkpoint is one after which this patience ends the run."""
        if self.latest is None:
            return False
        state = read_json(self.latest / TRAINER_STATE)
        return is_out_of_patience(state["log_history"], state.get("best_global_step"), patience)

    def is_extended_by(self, recipe: FinetuningRecipe) -> bool:
        """Whether the recipe has more steps than the run had."""
        return self.identity is not None and recipe.total_steps > self.identity["steps"]

    def claim(self, recipe: FinetuningRecipe, identity: Record) -> None:
        """Records a new run, or refuses a different one. The steps may grow, and a patience may be set anew."""
        identity = identity | self.release.feature_marks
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
        uses_later_settings = any(identity[name] != defaults[name] for name in LATER_FINETUNING_SETTINGS)
        claim_run(self.output, "finetuning", identity, defaults, 2 if uses_later_settings else 1, renewed)

    def remove_unfinished_checkpoints(self) -> None:
        """Removes what a run left when it was cut off while saving. Writing over those files can fail."""
        checkpoints = self.output / CHECKPOINTS_FOLDER
        later = [folder for folder in numbered_checkpoints(checkpoints, "checkpoint") if step_of(folder) > self.step]
        for folder in (*later, *checkpoints.glob(f".*{PARTIAL_SUFFIX}")):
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
