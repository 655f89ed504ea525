"""What `generate`, `infill` and `export` do with a checkpoint that is given by its name."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from myt5_hf.api.models import load_ready, open_checkpoint, seeded
from myt5_hf.data.options import DataOptions, ModelInputs
from myt5_hf.data.text_lists import read_model_inputs
from myt5_hf.decoding.generation import Generation
from myt5_hf.decoding.settings import completed_settings
from myt5_hf.files.streams import PathLike
from myt5_hf.jobs.shared import Generating
from myt5_hf.model.checkpoint import Checkpoint
from myt5_hf.tokenizer.plain import is_spelling

if TYPE_CHECKING:
    from myt5_hf.decoding.infill import Infilled

# A run may resume with other values for these, as they do not change its outputs.
_FREE_SETTINGS = ("batch_size", "draft", "input_limit")


def inputs_in(path: PathLike, checkpoint: Checkpoint, reading: ModelInputs) -> Iterator[str]:
    """Yields a file's inputs, by default for the task and from the columns that the checkpoint was trained on."""
    task, options = reading_for(checkpoint, reading)
    return read_model_inputs(task, path, options)


def reading_for(checkpoint: Checkpoint, reading: ModelInputs) -> tuple[str, DataOptions]:
    """The task and the options by which a checkpoint's inputs are read."""
    finetuning = checkpoint.record.get("finetuning", {})
    options = DataOptions.of(reading, trained_columns=finetuning.get("columns", ()))
    return reading.task or finetuning.get("task", "pairs"), options


@contextmanager
def generation_with(
    checkpoint: Checkpoint, job: Generating, prefixed: Callable[[str], str], with_scores: bool
) -> Iterator[Generation]:
    """Loads the checkpoint, and seeds its sampling for the block."""
    model, tokenizer = load_ready(checkpoint, job.device, job.dtype or "auto", job.compile)
    settings = completed_settings(model, job.generation or {}, job.checkpoint_settings)
    with seeded(model, settings, job.seed):
        yield Generation(model, tokenizer, settings, prefixed, with_scores)


def save_progress(generation: Generation, checkpoint: Checkpoint, job: Generating, output: Path, resume: bool) -> None:
    """Lets the generation keep its outputs beside `output`, and take those of an unfinished run that was the same."""
    from myt5_hf.decoding.progress_file import ProgressFile

    identity = {name: value for name, value in asdict(generation.settings).items() if name not in _FREE_SETTINGS}
    identity |= {
        "scores": generation.scored,
        "model": checkpoint.stamp(),
        "spelled": is_spelling(generation.tokenizer),
        "normalise": generation.settings.form,
        "dtype": job.dtype or "auto",
        "seed": job.seed,
        "choices": getattr(generation.settings.choices, "digest", None),
    }
    generation.saved = ProgressFile(output, identity, resume)


def infill_with(name: PathLike, text: str, job: Generating) -> Infilled:
    """Loads a checkpoint, and fills the text's gaps."""
    checkpoint = open_checkpoint(name, job.hub).require_torch_weights("this command")
    model, tokenizer = load_ready(checkpoint, job.device, job.dtype or "auto", job.compile)

    from myt5_hf.decoding.infill import TARGET_LENGTH, infill

    given = {"max_new_tokens": TARGET_LENGTH, "num_return_sequences": 1, "only_change": (), **(job.generation or {})}
    settings = completed_settings(model, given, job.checkpoint_settings)
    with seeded(model, settings, job.seed):
        return infill(model, tokenizer, text, **settings)
