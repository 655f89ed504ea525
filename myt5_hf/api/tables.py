"""What `generate` adds to a table: the columns for a model's outputs, and the probabilities of given ones."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

from myt5_hf.api.models import load_ready
from myt5_hf.data.columns import Example
from myt5_hf.decoding.generation import Generation, log_probabilities
from myt5_hf.decoding.settings import WINDOW_INPUTS, Candidate
from myt5_hf.diagnostics import progress_bar
from myt5_hf.jobs.shared import Generating
from myt5_hf.model.checkpoint import Checkpoint


def output_columns(name: str, generation: Generation) -> dict[str, type]:
    """The names and types of the columns that `output_cells` fills."""
    columns: dict[str, type] = {}
    for place in range(1, generation.settings.num_return_sequences + 1):
        own = name if place == 1 else f"{name}_{place}"
        columns[own] = str
        if generation.scored:
            columns |= {f"{own}_score": float, f"{own}_log_probability": float}
        if generation.settings.word_scores:
            columns[f"{own}_words"] = list
    return columns


def output_cells(candidates: Iterable[Candidate], generation: Generation) -> list[object]:
    """One row's new cells."""
    cells: list[object] = []
    for candidate in candidates:
        cells += candidate.as_record().values() if generation.scored else [candidate.text]
    return cells


def given_output_scores(
    checkpoint: Checkpoint, job: Generating, target_language: str | None, rows: Iterator[Example]
) -> Iterator[float]:
    """Yields the log-probability of each row's output."""
    model, tokenizer = load_ready(checkpoint, job.device, job.dtype or "auto", job.compile)
    settings: dict[str, Any] = dict(job.generation or {})
    counted = iter(progress_bar(rows, unit="row"))
    while window := list(islice(counted, WINDOW_INPUTS)):
        inputs, outputs = zip(*window, strict=True)
        yield from log_probabilities(model, tokenizer, inputs, outputs, target_language=target_language, **settings)
