"""A recipe in the terms of transformers' `Seq2SeqTrainingArguments`."""

import warnings
from pathlib import Path

import torch
from transformers import Seq2SeqTrainingArguments

from myt5_hf.errors import MyT5Error, require
from myt5_hf.finetuning.best_checkpoint import NORMALISED
from myt5_hf.finetuning.features import Encoded
from myt5_hf.finetuning.recipe import FinetuningRecipe
from myt5_hf.optimising.micro_batches import Lengths, MicroBatches
from myt5_hf.optimising.run_setup import choose_mixed_precision, connect_processes, trains_on_cpu
from myt5_hf.scoring.metrics import METRICS


class _OnAcceleratesDevice(Seq2SeqTrainingArguments):
    """Trainer would take the first GPU, whichever Accelerate has."""

    @property
    def device(self) -> torch.device:
        """The device that was chosen, which also becomes torch's current one."""
        _ = super().device  # this sets Accelerate's state up
        device = self.distributed_state.device
        if device.type == "cuda":
            torch.cuda.set_device(device)
        return device


def trainer_arguments(
    recipe: FinetuningRecipe, validation: Encoded, folder: Path, micro_batches: MicroBatches
) -> Seq2SeqTrainingArguments:
    """Gives the arguments for a run that keeps its checkpoints in `folder`."""
    run = recipe.run
    on_cpu = trains_on_cpu()
    precision = choose_mixed_precision(run.precision)
    if "tensorboard" in run.trackers:
        require("tensorboard")
    validates = bool(validation.features)
    interval = min(run.validate_every_steps, recipe.total_steps)
    longest_target = int(validation.features.labels.lengths.max(initial=validation.longest_further_reference))
    validation_size = micro_batches.validation_size(longest_lengths(validation), 2 * run.micro_batch_size)
    has_numbered_device = ":" in (run.device or "")
    arguments = (_OnAcceleratesDevice if has_numbered_device else Seq2SeqTrainingArguments)(
        output_dir=str(folder),
        max_steps=recipe.total_steps,
        per_device_train_batch_size=_examples_per_process(recipe.batch_size),  # `FittedTrainer` divides it
        per_device_eval_batch_size=validation_size,
        ddp_find_unused_parameters=False,
        learning_rate=recipe.optimiser.learning_rate,
        weight_decay=recipe.optimiser.weight_decay,
        max_grad_norm=recipe.optimiser.max_gradient_norm or 0,
        bf16=precision == "bf16",
        fp16=precision == "fp16",
        use_cpu=on_cpu,
        seed=recipe.seed,
        train_sampling_strategy="sequential",  # the examples are shuffled already
        logging_steps=run.log_every_steps,
        logging_nan_inf_filter=False,
        disable_tqdm=True,  # `Progress` has the bar
        report_to=run.trackers,
        eval_strategy="steps" if validates else "no",
        eval_steps=interval,
        save_steps=interval,
        save_total_limit=None if recipe.averages else 2,  # `KeepForAveraging` then removes them
        load_best_model_at_end=validates,
        metric_for_best_model=f"{NORMALISED}score" if validates else None,
        greater_is_better=not METRICS[recipe.metric_name].lower_is_better,
        predict_with_generate=True,
        # Room for any target and half as much again, without waiting on a model that never stops.
        generation_max_length=longest_target * 3 // 2 + 2,
        average_tokens_across_devices=True,
        label_names=["labels"],
        remove_unused_columns=False,
        # Accelerate uploads each batch a step ahead, and from pinned memory that does not wait.
        dataloader_pin_memory=not on_cpu,
        accelerator_config={"non_blocking": not on_cpu},
    )
    arguments.mixed_precision = precision  # without bf16 or fp16, it is the Accelerate config's
    _use_one_gpu(arguments, is_chosen=has_numbered_device)
    return arguments


def micro_batch_size(recipe: FinetuningRecipe) -> int:
    """Gives the largest size that the recipe allows, and that divides a process's share of the batch."""
    per_process = _examples_per_process(recipe.batch_size)
    return max(size for size in range(1, recipe.run.micro_batch_size + 1) if per_process % size == 0)


def longest_lengths(split: Encoded) -> Lengths:
    """Gives a split's longest input and its longest target."""
    features = split.features
    return Lengths(int(features.inputs.lengths.max(initial=1)), int(features.labels.lengths.max(initial=1)))


def _examples_per_process(batch_size: int) -> int:
    processes = connect_processes().num_processes
    if batch_size % processes:
        raise MyT5Error(
            f"batch_size {batch_size} does not divide among {processes} processes; make it a multiple of {processes}"
        )
    return batch_size // processes


def _use_one_gpu(arguments: Seq2SeqTrainingArguments, is_chosen: bool) -> None:
    """Trainer would use DataParallel, and give each visible GPU a whole batch."""
    if arguments.n_gpu <= 1:
        return
    if not is_chosen:
        warnings.warn(
            f"{arguments.n_gpu} GPUs are visible and one is used; to use all, run `accelerate launch -m myt5_hf "
            "finetune`",
            stacklevel=1,
        )
    arguments._n_gpu = 1  # as Trainer itself turns DataParallel off
