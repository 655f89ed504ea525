"""Finds the checkpoints that a run has saved on its way. Nothing here imports torch."""

from pathlib import Path

from myt5_hf.errors import MyT5Error
from myt5_hf.files.records import read_json

CHECKPOINTS_FOLDER = "checkpoints"
TRAINER_STATE = "trainer_state.json"


def step_of(checkpoint: Path) -> int:
    """The step in a checkpoint's name."""
    return int(checkpoint.name.partition("-")[2])


def numbered_checkpoints(folder: Path, word: str) -> list[Path]:
    """The checkpoints in a folder that are named `<word>-<step>`, oldest first."""
    found = [path for path in folder.glob(f"{word}-*") if path.name.partition("-")[2].isdecimal()]
    return sorted(found, key=step_of)


def saved_checkpoints(folder: Path) -> list[Path]:
    """Those of pretraining, oldest first. They get their names only once they are whole."""
    return numbered_checkpoints(folder, "step")


def last_whole_checkpoint(output: Path) -> Path | None:
    """The newest checkpoint of fine-tuning. Trainer writes its state last, so one that lacks it was cut off."""
    for folder in reversed(numbered_checkpoints(output / CHECKPOINTS_FOLDER, "checkpoint")):
        try:
            read_json(folder / TRAINER_STATE)
        except MyT5Error:
            continue
        return folder
    return None


def newest_checkpoint(output: Path) -> Path | None:
    """The newest whole checkpoint of either kind of run."""
    return last_whole_checkpoint(output) or next(reversed(saved_checkpoints(output / CHECKPOINTS_FOLDER)), None)


def what_is_kept(output: Path) -> str:
    """A clause for the message of a run that has failed."""
    newest = newest_checkpoint(output)
    return f"the last good checkpoint is {newest}" if newest else "nothing was saved"
