"""Collates a process's share of a batch, and cuts it into the passes that go through the model.

The lengths travel beside the tensors and stay on the host, so that cutting never waits for the device.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from transformers import DataCollatorForSeq2Seq

from myt5_hf.finetuning.features import Feature

if TYPE_CHECKING:
    from transformers import PreTrainedModel, PreTrainedTokenizerBase

# Tensors, and under `lengths` an array with each example's input and target tokens.
Batch = dict[str, Any]


class Collator:
    """Pads examples on the right, and notes their lengths."""

    def __init__(self, tokenizer: PreTrainedTokenizerBase, model: PreTrainedModel) -> None:
        if tokenizer.padding_side != "right":
            tokenizer = copy.copy(tokenizer)
            tokenizer.padding_side = "right"
        self._pad = DataCollatorForSeq2Seq(tokenizer, model)

    def __call__(self, features: list[Feature]) -> Batch:
        """Makes one batch."""
        lengths = np.array([(len(feature["input_ids"]), len(feature["labels"])) for feature in features])
        return {**self._pad(features), "lengths": lengths}


def passes(batch: Batch, size: int) -> Iterator[dict[str, torch.Tensor]]:
    """Cuts a batch into parts of `size` examples, each with no more padding than it needs."""
    for start in range(0, len(batch["lengths"]), size):
        rows = slice(start, start + size)
        input_width, target_width = batch["lengths"][rows].max(axis=0).tolist()
        part = {}
        for key, tensor in batch.items():
            if key in ("input_ids", "attention_mask"):
                part[key] = tensor[rows, :input_width].contiguous()
            elif key != "lengths":
                part[key] = tensor[rows, :target_width].contiguous()
        yield part


def dealt_to_processes(order: list[int], batch_size: int, processes: int, micro_batch_size: int) -> list[int]:
    """Reorders each batch, so that the processes take turns at its micro-batches.

    A batch is sorted by length, so otherwise the last process would get all the long examples.
    """
    if processes == 1:
        return order
    turns = batch_size // processes // micro_batch_size
    micro_batches = np.array(order).reshape(-1, turns, processes, micro_batch_size)
    return micro_batches.transpose(0, 2, 1, 3).ravel().tolist()
