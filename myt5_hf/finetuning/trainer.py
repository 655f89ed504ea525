"""`Seq2SeqTrainer` set up from a recipe."""

import sys
import warnings
from contextlib import redirect_stdout
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import torch
from accelerate import PartialState
from transformers import DataCollatorForSeq2Seq, Seq2SeqTrainer, Seq2SeqTrainingArguments, TrainerCallback

from myt5_hf.codec.layout import IGNORED_LABEL
from myt5_hf.codec.unicode_form import form_of, normalised, output_form
from myt5_hf.data.tasks import METRIC_OF_TASK
from myt5_hf.errors import MyT5Error, require
from myt5_hf.finetuning.features import Encoded, InOrder, training_order
from myt5_hf.finetuning.recipe import FinetuningRecipe
from myt5_hf.model.devices import FP16_WARNING, gpu_has_bf16
from myt5_hf.model.untied_t5 import summed_loss
from myt5_hf.optimising.divergence import DivergedError, check_sound, finite_everywhere, reduce_gradients_in_fp32
from myt5_hf.optimising.optimisers import OPTIMISERS
from myt5_hf.optimising.schedules import learning_rate
from myt5_hf.scoring.metrics import METRICS, averaged_languages, target_in_form

LANGUAGE_SCORE = "score_of_"
NORMALISED = "normalised_"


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
            compute_loss_func=_share_of_batch_loss,
            callbacks=[_Guard(self)],
        )
        options = {"lr": settings.learning_rate, "relative": recipe.lora is None}
        self.optimizer_cls_and_kwargs = OPTIMISERS[settings.kind], options
        reduce_gradients_in_fp32(self.accelerator)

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
            try:
                return super().train(*args, **kwargs)
            finally:
                for callback in self.callback_handler.callbacks:  # or an error would be printed on the bar's line
                    if bar := getattr(callback, "training_bar", None):
                        bar.close()

    def training_step(self, model: Any, inputs: dict[str, Any], *args: Any, **kwargs: Any) -> torch.Tensor:
        self.last_example = {key: value[:1] for key, value in inputs.items()}
        loss = super().training_step(model, inputs, *args, **kwargs)
        if not finite_everywhere(self.accelerator, [loss]):
            raise DivergedError(f"the loss is not finite at step {self.state.global_step + 1}")
        return loss

    def check_weights(self) -> None:
        inputs = self._prepare_inputs(self.last_example)
        check_sound(self.model, self.accelerator, self.state.global_step, lambda: self.model(**inputs).loss)

    def _scores(self, output: Any) -> dict[str, float]:
        tokenizer = self.processing_class
        ids = np.where(output.predictions == IGNORED_LABEL, tokenizer.pad_token_id, output.predictions)
        # Several processes fill their last batch with repeats, which come back at the end.
        texts = tokenizer.batch_decode(ids[: len(self.validation_order)], skip_special_tokens=True)
        pairs: dict[str, list[tuple[str, str]]] = {language: [] for language in self.validation.languages}
        form = output_form(form_of(self.recipe.normalise))
        for index, text in zip(self.validation_order, texts, strict=True):
            target = target_in_form(self.validation.targets[index], form)
            pairs[self.validation.languages[index]].append((normalised(text, form), target))
        metric, figures = METRICS[METRIC_OF_TASK[self.recipe.task]], {}
        for kind, score in (("", metric.score), (NORMALISED, metric.normalised_score)):
            scores = {name: score(*zip(*found, strict=True)) for name, found in pairs.items()}
            figures[f"{kind}score"] = fmean(scores[name] for name in averaged_languages(self.recipe.task, scores))
            figures |= {kind + LANGUAGE_SCORE + name: value for name, value in scores.items()}
        return figures


def _share_of_batch_loss(outputs: Any, labels: torch.Tensor, num_items_in_batch: Any) -> torch.Tensor:
    """Every target token of the batch counts the same, however it is split into passes, for mT5 too."""
    return summed_loss(outputs.logits, labels) / num_items_in_batch


class _Guard(TrainerCallback):
    def __init__(self, trainer: RecipeTrainer) -> None:
        self.trainer = trainer

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        """The stored path of the best checkpoint goes stale when the run is moved."""
        if not state.best_global_step:
            return
        best = Path(args.output_dir, f"checkpoint-{state.best_global_step}")
        state.best_model_checkpoint = str(best)
        if not (best / "trainer_state.json").exists():
            warnings.warn(f"the best checkpoint, {best}, is gone, so only later ones can be chosen", stacklevel=1)
            state.best_model_checkpoint = state.best_global_step = state.best_metric = None

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if state.global_step == state.max_steps:  # the last steps compete for the best checkpoint too
            control.should_evaluate, control.should_save = args.load_best_model_at_end, True
        if control.should_save:
            self.trainer.check_weights()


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
    longest_target = max((len(feature["labels"]) for feature in validation.features), default=0)
    arguments = Seq2SeqTrainingArguments(
        output_dir=str(folder),
        max_steps=recipe.steps,
        per_device_train_batch_size=micro_batch,
        per_device_eval_batch_size=2 * run.micro_batch_size,
        gradient_accumulation_steps=share // micro_batch,
        ddp_find_unused_parameters=False,
        learning_rate=recipe.optimiser.learning_rate,
        weight_decay=recipe.optimiser.weight_decay,
        max_grad_norm=recipe.optimiser.max_gradient_norm or 0,
        bf16=run.precision == "bf16" or (run.precision == "auto" and gpu_has_bf16()),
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
        metric_for_best_model=f"{NORMALISED}score" if validates else None,
        predict_with_generate=True,
        # Room for any validation target and half as much again, without waiting on a model that never stops.
        generation_max_length=longest_target * 3 // 2 + 2,
        average_tokens_across_devices=True,
        label_names=["labels"],
        remove_unused_columns=False,
        dataloader_pin_memory=not on_cpu,
    )
    if arguments.n_gpu > 1:
        # Trainer would use DataParallel and give each GPU a whole batch. It turns that off in this way itself.
        warnings.warn(
            f"{arguments.n_gpu} GPUs are visible and one is used; for all, run `accelerate launch -m myt5_hf finetune`",
            stacklevel=1,
        )
        arguments._n_gpu = 1
    return arguments
