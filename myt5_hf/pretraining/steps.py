"""One update, and one round of validation, over all processes."""

import math
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from accelerate import Accelerator

from myt5_hf.codec.layout import IGNORED_LABEL
from myt5_hf.model.batching import decoder_inputs
from myt5_hf.model.untied_t5 import summed_loss
from myt5_hf.optimising.divergence import DivergedError
from myt5_hf.optimising.schedules import learning_rate
from myt5_hf.pretraining.objectives import Batch
from myt5_hf.pretraining.recipe import PretrainingRecipe

NonFiniteLossError = DivergedError  # its first name


def _micro_batches(batch: Batch, size: int, accelerator: Accelerator, own_rows: bool = False) -> Iterator[Batch]:
    """This process's rows. Each process gets as many as the others, since their forward passes communicate."""
    rows = np.arange(len(batch["labels"]))
    rows = rows if own_rows else rows[accelerator.process_index :: accelerator.num_processes]
    for start in range(0, len(rows), size):
        yield {key: torch.from_numpy(a[rows[start : start + size]]).to(accelerator.device) for key, a in batch.items()}


def summed_losses(logits: torch.Tensor, labels: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Cross-entropy, and the squared log-partition that the z-loss weighs, each summed over the labelled tokens."""
    logits = logits.float()
    return summed_loss(logits, labels), (logits.logsumexp(-1).square() * (labels != IGNORED_LABEL)).sum()


def _losses(model: Any, batch: Batch) -> tuple[torch.Tensor, torch.Tensor]:
    labels = batch["labels"]
    shifted = batch["decoder_input_ids"] if "decoder_input_ids" in batch else decoder_inputs(labels)
    mask = batch.get("attention_mask")
    logits = model(input_ids=batch["input_ids"], attention_mask=mask, decoder_input_ids=shifted, use_cache=False).logits
    return summed_losses(logits, labels)


def first_rows_loss(model: Any, batch: Batch, accelerator: Accelerator) -> torch.Tensor:
    return _losses(model, next(_micro_batches(batch, 1, accelerator, own_rows=True)))[0]


def train_step(
    model: Any,
    optimiser: Any,
    batch: Batch,
    step: int,
    recipe: PretrainingRecipe,
    accelerator: Accelerator,
    own_rows: bool = False,
) -> dict[str, float]:
    """`batch` is the global one, or with `own_rows` this process's part.

    Raises `DivergedError` on all processes, before the weights change.
    """
    settings = recipe.optimiser
    target_tokens = int((batch["labels"] != IGNORED_LABEL).sum())
    if own_rows:
        target_tokens = int(accelerator.reduce(torch.tensor(target_tokens, device=accelerator.device), "sum"))
    parts = list(_micro_batches(batch, recipe.run.micro_batch_size, accelerator, own_rows))
    loss = torch.zeros((), device=accelerator.device)
    for part in parts:
        with nullcontext() if part is parts[-1] else accelerator.no_sync(model):
            cross_entropy, z_term = _losses(model, part)
            # Processes average their gradients, so this makes every token of the global batch count the same.
            accelerator.backward((cross_entropy + recipe.z_loss * z_term) * accelerator.num_processes / target_tokens)
        loss += cross_entropy.detach() / target_tokens
    figures = {
        "loss": float(accelerator.reduce(loss, "sum")),
        "gradient_norm": float(accelerator.clip_grad_norm_(model.parameters(), settings.max_gradient_norm or math.inf)),
        "learning_rate": learning_rate(settings, step, recipe.steps),
    }
    # With fp16, gradients overflow now and then by design, and the loss scaler skips that update.
    for name in ("loss",) if accelerator.scaler else ("loss", "gradient_norm"):
        if not math.isfinite(figures[name]):
            raise DivergedError(f"the {name.replace('_', ' ')} is {figures[name]} at step {step}")
    for group in optimiser.param_groups:
        group["lr"] = figures["learning_rate"]
    optimiser.step()
    optimiser.zero_grad()
    return figures


@torch.no_grad()
def validate(
    model: Any, batches: dict[str, tuple[Batch, float]], micro_batch_size: int, accelerator: Accelerator
) -> dict[str, Any]:
    """Each language's loss in nats a token and bits a UTF-8 byte, beside the unigram entropy of its targets."""
    model.eval()
    languages = {}
    for language, (batch, bytes_per_id) in batches.items():
        targets = batch["labels"][batch["labels"] != IGNORED_LABEL]
        spare = -len(batch["labels"]) % accelerator.num_processes
        even = {key: np.concatenate([array, array[:1].repeat(spare, axis=0)]) for key, array in batch.items()}
        even["labels"][len(batch["labels"]) :] = IGNORED_LABEL
        total = sum(_losses(model, part)[0] for part in _micro_batches(even, micro_batch_size, accelerator))
        loss = float(accelerator.reduce(total, "sum")) / len(targets)
        shares = np.unique(targets, return_counts=True)[1] / len(targets)
        languages[language] = {
            "loss": loss,
            "bits_per_utf8_byte": loss / math.log(2) / bytes_per_id,
            "unigram_entropy": float(-(shares * np.log(shares)).sum()),
        }
    model.train()
    names = next(iter(languages.values()), ())
    return {name: sum(row[name] for row in languages.values()) / len(languages) for name in names} | {
        "languages": languages
    }
