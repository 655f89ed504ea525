"""`Seq2SeqTrainer` set up from a recipe."""

import sys
import warnings
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
import torch
from accelerate import PartialState
from transformers import DataCollatorForSeq2Seq, Seq2SeqTrainer, Seq2SeqTrainingArguments

from myt5_hf.codec.layout import IGNORED_LABEL
from myt5_hf.errors import MyT5Error, require
from myt5_hf.finetuning.examples import Encoded, InOrder, training_order
from myt5_hf.finetuning.recipe import FinetuningRecipe
from myt5_hf.finetuning.scoring import METRICS
from myt5_hf.finetuning.tasks import METRIC_OF_TASK
from myt5_hf.model.optimisers import OPTIMISERS, learning_rate
from myt5_hf.model.runtime import FP16_WARNING

LANGUAGE_SCORE = "score_of_"


class RecipeTrainer(Seq2SeqTrainer):
    """Uses our optimisers, because Trainer's own `adafactor` turns parameter scaling off."""

    def __init__(
        self, recipe: FinetuningRecipe, model: Any, tokenizer: Any, train: Encoded, validation: Encoded, folder: Path
    ) -> None:
        self.recipe, self.validation = recipe, validation
        lengths = [len(feature["input_ids"]) for feature in validation.features]
        self.validation_order = sorted(range(len(lengths)), key=lambda index: -lengths[index])
        settings = recipe.optimiser
        super().__init__(
            model=model,
            args=_arguments(recipe, validation, folder),
            data_collator=DataCollatorForSeq2Seq(tokenizer, model),
            train_dataset=InOrder(train.features, training_order(train, recipe)),
            eval_dataset=InOrder(validation.features, self.validation_order) if lengths else None,
            processing_class=tokenizer,
            compute_metrics=self._scores,
        )
        self.optimizer_cls_and_kwargs = OPTIMISERS[settings.kind], {"lr": settings.learning_rate}
        # T5 averages its loss over one forward pass, so Trainer must divide by the passes that it accumulates.
        self.model_accepts_loss_kwargs = False

    def _get_train_sampler(self, train_dataset: Any = None) -> Any:
        return torch.utils.data.SequentialSampler(self.train_dataset)

    def create_scheduler(self, num_training_steps: int, optimizer: Any = None) -> Any:
        settings = self.recipe.optimiser
        self.lr_scheduler = torch.optim.lr_scheduler.LambdaLR(
            optimizer or self.optimizer,
            lambda done: learning_rate(settings, done + 1, self.recipe.steps) / settings.learning_rate,
        )
        return self.lr_scheduler

    def train(self, *args: Any, **kwargs: Any) -> Any:
        with redirect_stdout(sys.stderr):  # Trainer prints its logs, and standard output is for results
            return super().train(*args, **kwargs)

    def _scores(self, output: Any) -> dict[str, float]:
        tokenizer = self.processing_class
        ids = np.where(output.predictions == IGNORED_LABEL, tokenizer.pad_token_id, output.predictions)
        # Several processes fill their last batch with repeats, which come back at the end.
        texts = tokenizer.batch_decode(ids[: len(self.validation_order)], skip_special_tokens=True)
        pairs: dict[str, list[tuple[str, str]]] = {language: [] for language in self.validation.languages}
        for index, text in zip(self.validation_order, texts, strict=True):
            pairs[self.validation.languages[index]].append((text, self.validation.targets[index]))
        metric = METRICS[METRIC_OF_TASK[self.recipe.task]]
        scores = {LANGUAGE_SCORE + name: metric.score(*zip(*found, strict=True)) for name, found in pairs.items()}
        return {"score": sum(scores.values()) / len(scores), **scores}


def _arguments(recipe: FinetuningRecipe, validation: Encoded, folder: Path) -> Seq2SeqTrainingArguments:
    run, validates = recipe.run, bool(validation.features)
    on_cpu = not torch.accelerator.is_available()
    processes = PartialState(cpu=on_cpu).num_processes
    share, remainder = divmod(recipe.batch_size, processes)
    if remainder:
        raise MyT5Error(f"batch_size {recipe.batch_size} does not divide among {processes} processes")
    micro_batch = max(size for size in range(1, run.micro_batch_size + 1) if share % size == 0)
    if run.precision == "fp16":
        warnings.warn(FP16_WARNING, stacklevel=1)
    if "tensorboard" in run.trackers:
        require("tensorboard")
    has_bf16 = torch.cuda.is_available() and torch.cuda.is_bf16_supported(including_emulation=False)
    longest_target = max((len(feature["labels"]) for feature in validation.features), default=0)
    return Seq2SeqTrainingArguments(
        output_dir=str(folder),
        max_steps=recipe.steps,
        per_device_train_batch_size=micro_batch,
        per_device_eval_batch_size=2 * run.micro_batch_size,
        gradient_accumulation_steps=share // micro_batch,
        ddp_find_unused_parameters=False,
        learning_rate=recipe.optimiser.learning_rate,
        weight_decay=recipe.optimiser.weight_decay,
        max_grad_norm=recipe.optimiser.max_gradient_norm or 0,
        bf16=run.precision == "bf16" or (run.precision == "auto" and has_bf16),
        fp16=run.precision == "fp16",
        use_cpu=on_cpu,
        seed=recipe.seed,
        logging_steps=run.log_every_steps,
        logging_nan_inf_filter=False,
        report_to=run.trackers,
        eval_strategy="steps" if validates else "no",
        eval_steps=min(run.validate_every_steps, recipe.steps),
        save_steps=min(run.validate_every_steps, recipe.steps),
        save_total_limit=2,
        load_best_model_at_end=validates,
        metric_for_best_model="score" if validates else None,
        predict_with_generate=True,
        # Room for any validation target and half as much again, without waiting on a model that never stops.
        generation_max_length=longest_target * 3 // 2 + 2,
        remove_unused_columns=False,
        dataloader_pin_memory=not on_cpu,
    )
