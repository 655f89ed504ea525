"""How long an input may be: a warning above what the model was trained on, a refusal above a limit, and batches."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from myt5_hf.decoding.exported import EXPORT_INPUT_LIMIT, ExportedModel
from myt5_hf.errors import MyT5Error
from myt5_hf.model.batching import length_batches
from myt5_hf.model.checkpoint import read_record

if TYPE_CHECKING:
    from myt5_hf.decoding.exported import Model
    from myt5_hf.decoding.settings import GenerationSettings

# Memory is no obstacle with torch, but the time still grows with the square of the length.
INPUT_LIMIT = 16_384
# MyT5, ByT5 and mT5 were pretrained on this length, and their configs do not say so.
_USUAL_TRAINED_LENGTH = 1024
# A model that was taught single words will meet a longer word, and that is no reason to warn.
_NEVER_LONG = 64


def check_lengths(
    model: Model,
    inputs: Sequence[Sequence[int]],
    settings: GenerationSettings,
    numbers: Sequence[int],
    can_chunk: bool = True,
) -> None:
    """Refuses an input above the limit, and warns of one that is longer than those in training.

    `numbers` are the inputs' places among all of the user's, from 0.
    """
    trained = trained_length(model.config)
    limit = settings.input_limit
    if limit is None:
        usual_limit = EXPORT_INPUT_LIMIT if isinstance(model, ExportedModel) else INPUT_LIMIT
        limit = max(usual_limit, trained or 0)
    advice = how_to_shorten(settings) if can_chunk else "shorten it"
    for number, row in zip(numbers, inputs, strict=True):
        if len(row) > limit:
            raise MyT5Error(
                f"input {number + 1:,} has {len(row):,} tokens, and the limit is {limit:,}; {advice}, "
                "or raise --input-limit if you have the time and the memory"
            )

    longest = max(map(len, inputs), default=0)
    if trained and settings.chunk and can_chunk and longest > trained:
        # A piece holds as many sentences as fit, and a model that has seen only one may drop the rest.
        advice = f"pass --chunk {trained} or less, or the model may leave out parts of the text"
    elif longest <= max(trained or _USUAL_TRAINED_LENGTH, _NEVER_LONG):
        return
    if trained:
        problem = f"the {trained:,} tokens that this model was trained on"
    else:
        problem = f"the {_USUAL_TRAINED_LENGTH:,} tokens that such models are usually trained on"
    # The text names no input, so that Python shows it once in a run.
    warnings.warn(f"an input is longer than {problem}, so its output may be poor; {advice}", stacklevel=1)


def how_to_shorten(settings: GenerationSettings) -> str:
    """The advice in a message about an input that is too long."""
    if settings.chunk:
        return "pass a lower --chunk"
    return "cut it into pieces with --chunk N (in Python, chunk=N)"


def trained_length(config: object) -> int | None:
    """The most tokens that an input had in the model's last training, if the checkpoint says."""
    record = read_record(config)
    if "finetuning" in record and "longest_input" in record["finetuning"]:
        return record["finetuning"]["longest_input"]
    if "input_length" in record:
        return record["input_length"]
    return getattr(config, "n_positions", None)  # Google's T5 checkpoints have it


def trained_piece_length(config: object) -> int | None:
    """The tokens to which texts are cut for a model that was trained with `--corrupt`. None for any other."""
    finetuning = read_record(config).get("finetuning", {})
    if "piece_tokens" not in finetuning:
        return None
    return min(finetuning["piece_tokens"], max(finetuning["longest_input"], _NEVER_LONG))


def batches_of(
    inputs: Sequence[Sequence[int]],
    settings: GenerationSettings,
    one_by_one: bool,
) -> Iterator[list[int]]:
    """The inputs' indices in batches, longest first; or with `one_by_one` singly and in order."""
    if one_by_one:
        return ([index] for index in range(len(inputs)))
    copies = max(settings.num_beams, settings.num_return_sequences)
    lengths = [len(row) for row in inputs]
    # Padding is not limited here, as the encoder splits a batch again.
    return length_batches(lengths, settings.batch_size, settings.batch_tokens // copies, 1.0)
