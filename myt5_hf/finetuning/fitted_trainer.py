"""A `Seq2SeqTrainer` that divides each batch into passes itself, so that they fit the memory.

Trainer's own gradient accumulation has one size for the whole run. Here Trainer sees a process's
whole share of a batch as one step, so long examples can get smaller passes than short ones, and a
step that runs out of memory can start again.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import torch
from safetensors.torch import save_file, save_model
from transformers import DataCollatorForSeq2Seq

from myt5_hf.codec.layout import IGNORED_LABEL
from myt5_hf.finetuning.best_checkpoint import checkpoint_folder
from myt5_hf.finetuning.checked_loading import CheckedLoading
from myt5_hf.finetuning.features import Feature
from myt5_hf.model.adapters import is_adapted, save_adapter_settings
from myt5_hf.model.batching import without_mask_checks
from myt5_hf.model.out_of_memory import out_of_memory_error, release_memory, until_it_fits
from myt5_hf.model.run_folders import TRAINER_STATE
from myt5_hf.optimising.emergency import save_alone
from myt5_hf.optimising.micro_batches import Lengths, MicroBatches

if TYPE_CHECKING:
    from transformers import PreTrainedModel, PreTrainedTokenizerBase

    from myt5_hf.finetuning.features import InOrder

MEMORY_ADVICE = "lower max_input_tokens and max_target_tokens, or use --lora or a smaller model"

# Tensors, and under `lengths` an array with each example's input and target tokens.
Batch = dict[str, Any]


class FittedTrainer(CheckedLoading):
    """Takes batches from `Collator`, in the order of an `InOrder`. Other arguments are Trainer's."""

    train_dataset: InOrder

    def __init__(self, micro_batches: MicroBatches, **arguments: Any) -> None:
        super().__init__(**arguments)
        self.micro_batches = micro_batches
        self.skips_padding = False
        """Whether the model has the packed stacks, which must be told the targets' padding."""

    @property
    def is_sharded(self) -> bool:
        """Whether each process holds only a part of the weights."""
        return self.is_fsdp_enabled or self.is_deepspeed_enabled

    def training_step(self, model: torch.nn.Module, inputs: Batch, *args: Any, **kwargs: Any) -> torch.Tensor:
        """Computes the gradients of a whole batch. One process tries smaller passes if memory runs out."""
        lengths = self._lengths_of_step()

        def attempt() -> torch.Tensor:
            return self._accumulate(model, inputs, self.micro_batches.size(lengths), *args, **kwargs)

        if self.accelerator.num_processes > 1:
            return until_it_fits(attempt, lambda: self._stop_for_memory(lengths))
        return self.micro_batches.run(attempt, self.model, lengths, MEMORY_ADVICE)

    def _lengths_of_step(self) -> Lengths:
        """The longest input and target in the batch of all processes, which must make equally many passes."""
        batch_size = self.args.per_device_train_batch_size * self.accelerator.num_processes
        start = self.state.global_step * batch_size
        examples = [self.train_dataset[index] for index in range(start, start + batch_size)]
        inputs = max(len(example["input_ids"]) for example in examples)
        targets = max(len(example["labels"]) for example in examples)
        return Lengths(inputs, targets)

    def _accumulate(self, model: torch.nn.Module, batch: Batch, size: int, *args: Any, **kwargs: Any) -> torch.Tensor:
        parts = list(passes(batch, size))
        losses = []
        for part in parts:
            is_last = part is parts[-1]
            # As in Trainer's own loop: processes exchange their gradients only in the last pass.
            self.accelerator.gradient_state._set_sync_gradients(is_last)
            with nullcontext() if is_last or self.is_deepspeed_enabled else self.accelerator.no_sync(model):
                losses.append(super().training_step(model, self._model_inputs(part), *args, **kwargs))
        return torch.stack(losses).sum()

    def _model_inputs(self, part: Batch) -> Batch:
        inputs = {**part, "attention_mask": without_mask_checks(part["attention_mask"], self.model.config)}
        if self.micro_batches.checkpointing:
            inputs["use_cache"] = False  # or the decoder turns it off with a warning
        if self.skips_padding:
            inputs["decoder_attention_mask"] = part["labels"] != IGNORED_LABEL
        return inputs

    def _stop_for_memory(self, lengths: Lengths) -> NoReturn:
        """Saves what it can. The step cannot be tried again, as the other processes have gone on with it."""
        step = self.state.global_step
        saved = ""
        if step and not self.is_sharded:
            self.model.zero_grad()
            release_memory()
            save_alone(checkpoint_folder(self.args.output_dir, step), self.accelerator, self._write_checkpoint)
            saved = f"step {step:,} is saved; "
        flags = self.micro_batches.smaller_settings(lengths)
        raise out_of_memory_error(f"memory ran out at step {step + 1:,}; {saved}run it again with --resume {flags}")

    def _write_checkpoint(self, folder: Path) -> None:
        _save_weights(self.accelerator.unwrap_model(self.model, keep_torch_compile=False), folder)
        torch.save(self.optimizer.state_dict(), folder / "optimizer.pt")
        torch.save(self.lr_scheduler.state_dict(), folder / "scheduler.pt")
        self.state.save_to_json(str(folder / TRAINER_STATE))

    def save_model(self, output_dir: str | None = None, *args: Any, **kwargs: Any) -> None:
        """Writes a checkpoint's model, so that it can be used like the final one."""
        super().save_model(output_dir, *args, **kwargs)
        model = self.accelerator.unwrap_model(self.model, keep_torch_compile=False)
        if self.args.should_save and is_adapted(model):
            save_adapter_settings(model, Path(output_dir or self.args.output_dir))


def _save_weights(model: torch.nn.Module, folder: Path) -> None:
    """Writes the files that Trainer resumes from. `save_pretrained` would do so only in the first process."""
    if not is_adapted(model):
        save_model(model, str(folder / "model.safetensors"), {"format": "pt"})
        return
    import peft

    model.active_peft_config.save_pretrained(str(folder))
    save_adapter_settings(model, folder)
    weights = peft.get_peft_model_state_dict(model, save_embedding_layers=False)
    save_file(weights, folder / "adapter_model.safetensors", {"format": "pt"})


# Batches and their passes


class Collator:
    """Pads examples on the right, and notes their lengths.

    The lengths stay on the host, so that cutting a batch into passes never waits for the device.
    """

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
