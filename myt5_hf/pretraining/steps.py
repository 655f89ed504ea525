"""One update, and one round of validation, over all processes."""

import math
import sys
from collections.abc import Iterator, Mapping
from contextlib import nullcontext

import numpy as np
import torch
from accelerate import Accelerator, DistributedType
from accelerate.utils import extract_model_from_parallel

from myt5_hf.codec.layout import IGNORED_LABEL
from myt5_hf.files.records import Record
from myt5_hf.model.batching import decoder_inputs, length_batches, without_mask_checks
from myt5_hf.model.untied_t5 import summed_loss
from myt5_hf.optimising.divergence import DivergedError
from myt5_hf.optimising.schedules import learning_rate
from myt5_hf.pretraining.mixture import ValidationBatch
from myt5_hf.pretraining.objectives import Batch, Integers, row_lengths, with_width
from myt5_hf.pretraining.recipe import PretrainingRecipe

_Tensors = dict[str, torch.Tensor]

# A pass of its own costs more than padding a row to this length does.
_SHORTEST_PASS = 32
_MOST_PADDING = 0.5
_WIDTH_MULTIPLE = 16


def train_step(
    model: torch.nn.Module,
    optimiser: torch.optim.Optimizer,
    batch: Batch,
    step: int,
    recipe: PretrainingRecipe,
    accelerator: Accelerator,
    own_rows: bool = False,
) -> dict[str, float]:
    """Makes one update, and returns its loss, gradient norm and learning rate.

    `batch` is the global one, or with `own_rows` this process's part of it. If the loss is not
    finite, all processes raise `DivergedError` before the weights change.
    """
    target_tokens = int((batch["labels"] != IGNORED_LABEL).sum())
    if not own_rows:
        batch = _rows_of_this_process(batch, accelerator)
    elif accelerator.num_processes > 1:
        own_tokens = torch.tensor(target_tokens, device=accelerator.device)
        target_tokens = int(accelerator.reduce(own_tokens, "sum"))

    summed = _accumulate_gradients(model, batch, target_tokens, recipe, accelerator)
    largest_norm = recipe.optimiser.max_gradient_norm or math.inf
    gradient_norm = float(accelerator.clip_grad_norm_(model.parameters(), largest_norm))
    loss = float(summed)
    if not math.isfinite(loss):
        raise DivergedError(f"the loss is {loss} at step {step}")
    # With fp16, gradients overflow now and then by design, and the loss scaler skips that update.
    if not accelerator.scaler and not math.isfinite(gradient_norm):
        raise DivergedError(f"the gradient norm is {gradient_norm} at step {step}")

    rate = learning_rate(recipe.optimiser, step, recipe.steps)
    for group in optimiser.param_groups:
        group["lr"] = rate
    optimiser.step()
    optimiser.zero_grad()
    return {"loss": loss, "gradient_norm": gradient_norm, "learning_rate": rate}


def _accumulate_gradients(
    model: torch.nn.Module,
    batch: Batch,
    target_tokens: int,
    recipe: PretrainingRecipe,
    accelerator: Accelerator,
) -> torch.Tensor:
    """Runs this process's rows forwards and backwards. Returns the global batch's loss per token."""
    parts = list(_training_passes(batch, recipe, accelerator))
    loss = torch.zeros((), device=accelerator.device)
    for part in parts:
        # Processes exchange their gradients only once, in the last backward pass.
        with nullcontext() if part is parts[-1] else accelerator.no_sync(model):
            cross_entropy, z_term = _losses(model, part)
            total = cross_entropy + recipe.z_loss * z_term
            # Processes average their gradients, so this gives all tokens of the batch equal weight.
            accelerator.backward(total * accelerator.num_processes / target_tokens)
        loss += cross_entropy.detach() / target_tokens
    return accelerator.reduce(loss, "sum")


@torch.no_grad()
def validate(
    model: torch.nn.Module,
    batches: Mapping[str, ValidationBatch],
    micro_batch_size: int,
    accelerator: Accelerator,
) -> Record:
    """Scores each language's batch, and returns the figures with their means.

    The loss is in nats per token and in bits per UTF-8 byte. The unigram entropy of the targets is
    the loss of a model that has learned only how frequent each id is.
    """
    model.eval()
    languages = {}
    for language, (batch, bytes_per_id) in batches.items():
        targets = batch["labels"][batch["labels"] != IGNORED_LABEL]
        filled = _with_filler_rows(batch, accelerator.num_processes)
        own_rows = _rows_of_this_process(filled, accelerator)
        parts = _micro_batches(own_rows, micro_batch_size, accelerator.device)
        own_total = sum(_losses(model, part)[0] for part in parts)
        loss = float(accelerator.reduce(own_total, "sum")) / len(targets)
        languages[language] = {
            "loss": loss,
            "bits_per_utf8_byte": loss / math.log(2) / bytes_per_id,
            "unigram_entropy": _unigram_entropy(targets),
        }
    model.train()

    means = {}
    for name in next(iter(languages.values()), ()):
        means[name] = sum(row[name] for row in languages.values()) / len(languages)
    return {**means, "languages": languages}


def first_rows_loss(model: torch.nn.Module, batch: Batch, accelerator: Accelerator) -> torch.Tensor:
    """The summed loss of the batch's first row, which is a cheap test of the weights."""
    first_row = next(_micro_batches(batch, 1, accelerator.device))
    cross_entropy, _ = _losses(model, first_row)
    return cross_entropy


def summed_losses(logits: torch.Tensor, labels: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """The cross-entropy and the z-loss's term, each summed over the labelled tokens.

    That term is the squared logarithm of the softmax's denominator.
    """
    logits = logits.float()
    cross_entropy = summed_loss(logits, labels)
    z_terms = logits.logsumexp(-1).square() * (labels != IGNORED_LABEL)
    return cross_entropy, z_terms.sum()


def _losses(model: torch.nn.Module, batch: _Tensors) -> tuple[torch.Tensor, torch.Tensor]:
    decoder_input_ids = batch.get("decoder_input_ids")
    if decoder_input_ids is None:
        decoder_input_ids = decoder_inputs(batch["labels"])
    mask = batch.get("attention_mask")
    if mask is not None:
        mask = without_mask_checks(mask, extract_model_from_parallel(model).config)
    output = model(
        input_ids=batch["input_ids"],
        attention_mask=mask,
        decoder_input_ids=decoder_input_ids,
        decoder_attention_mask=batch.get("decoder_attention_mask"),
        use_cache=False,
    )
    return summed_losses(output.logits, batch["labels"])


def _rows_of_this_process(batch: Batch, accelerator: Accelerator) -> Batch:
    rows = slice(accelerator.process_index, None, accelerator.num_processes)
    return {key: array[rows] for key, array in batch.items()}


def _training_passes(batch: Batch, recipe: PretrainingRecipe, accelerator: Accelerator) -> Iterator[_Tensors]:
    """Divides this process's rows. Those of `repair` vary in length, so similar ones share a pass."""
    size = recipe.run.micro_batch_size
    device = accelerator.device
    if recipe.objective.kind != "repair":
        yield from _micro_batches(batch, size, device)
        return
    lengths = row_lengths(batch).max(axis=0).clip(min=_SHORTEST_PASS)
    # Under FSDP all processes must make equally many passes.
    most_padding = 1.0 if accelerator.distributed_type == DistributedType.FSDP else _MOST_PADDING
    for rows in length_batches(lengths.tolist(), size, sys.maxsize, most_padding):
        # Kernels are compiled for each shape, so there are only a few widths.
        width = _WIDTH_MULTIPLE * math.ceil(lengths[rows].max() / _WIDTH_MULTIPLE)
        part = with_width({key: array[rows] for key, array in batch.items()}, width)
        if device.type == "cpu":  # the packed stacks skip the padding that this shows them
            part["decoder_attention_mask"] = (part["labels"] != IGNORED_LABEL).astype(np.int64)
        yield from _micro_batches(part, size, device)


def _micro_batches(batch: Batch, size: int, device: torch.device) -> Iterator[_Tensors]:
    for start in range(0, len(batch["labels"]), size):
        rows = slice(start, start + size)
        yield {key: _uploaded(array[rows], device) for key, array in batch.items()}


def _uploaded(array: Integers, device: torch.device) -> torch.Tensor:
    tensor = torch.from_numpy(array.copy())  # contiguous, which the rows of one process are not
    if device.type != "cuda":
        return tensor.to(device)
    # From pinned memory, the copy does not wait for the device's earlier work.
    return tensor.pin_memory().to(device, non_blocking=True)


def _with_filler_rows(batch: Batch, processes: int) -> Batch:
    """Adds unscored rows until all processes get equally many, as their forward passes communicate."""
    row_count = len(batch["labels"])
    missing = -row_count % processes
    filled = {}
    for key, array in batch.items():
        filled[key] = np.concatenate([array, array[:1].repeat(missing, axis=0)])
    filled["labels"][row_count:] = IGNORED_LABEL
    return filled


def _unigram_entropy(ids: Integers) -> float:
    _, counts = np.unique(ids, return_counts=True)
    shares = counts / len(ids)
    return float(-(shares * np.log(shares)).sum())
