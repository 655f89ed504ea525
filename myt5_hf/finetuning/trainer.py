"""`Seq2SeqTrainer`, set up from a recipe.

It differs from the plain one in its optimisers, its fixed order of examples, a loss that weighs
every token the same, validation by the task's metric, and checks that it saves only sound weights.
"""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from contextlib import redirect_stdout
from functools import partial
from itertools import islice
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from transformers import (
    PrinterCallback,
    Seq2SeqTrainingArguments,
    TrainerCallback,
)

from myt5_hf.codec.layout import IGNORED_LABEL
from myt5_hf.codec.unicode_form import form_of, normalised, output_form
from myt5_hf.errors import MyT5Error
from myt5_hf.finetuning.best_checkpoint import (
    LANGUAGE_SCORE,
    NORMALISED,
    KeepForAveraging,
    checkpoint_folder,
    is_out_of_patience,
)
from myt5_hf.finetuning.fast_cpu import FastCpuModel
from myt5_hf.finetuning.features import Encoded, InOrder, LazyOrder, endless_order
from myt5_hf.finetuning.fitted_trainer import MEMORY_ADVICE, Batch, Collator, FittedTrainer, dealt_to_processes, passes
from myt5_hf.finetuning.progress import Progress, without_needless_warnings
from myt5_hf.finetuning.recipe import FinetuningRecipe
from myt5_hf.finetuning.trainer_arguments import micro_batch_size, trainer_arguments
from myt5_hf.finetuning.validation_model import ValidationModel
from myt5_hf.model.batching import pad_rows
from myt5_hf.model.out_of_memory import out_of_memory_error, until_it_fits
from myt5_hf.model.run_folders import TRAINER_STATE
from myt5_hf.model.untied_t5 import summed_loss
from myt5_hf.optimising.divergence import (
    DivergedError,
    check_sound,
    finite_everywhere,
    reduce_gradients_in_fp32,
)
from myt5_hf.optimising.fused_layers import is_narrow
from myt5_hf.optimising.gpu_stacks import use_gpu_stacks
from myt5_hf.optimising.micro_batches import MicroBatches
from myt5_hf.optimising.optimisers import OPTIMISERS, parameter_groups
from myt5_hf.optimising.run_setup import connect_processes
from myt5_hf.optimising.schedules import learning_rate
from myt5_hf.scoring.metrics import METRICS, averaged_languages, target_in_form

if TYPE_CHECKING:
    from transformers import (
        EvalPrediction,
        PreTrainedModel,
        PreTrainedTokenizerBase,
        TrainerControl,
        TrainerState,
    )
    from transformers.modeling_outputs import Seq2SeqLMOutput
    from transformers.trainer_utils import TrainOutput


class RecipeTrainer(FittedTrainer):
    """Trains `model` as the recipe says, and keeps its checkpoints in `folder`.

    `allows_fast_layers` and `isolates_validation` are those of the run's `Release`. Without `micro_batches`,
    passes start at the recipe's size.
    """

    isolates_validation = True

    def __init__(
        self,
        recipe: FinetuningRecipe,
        model: PreTrainedModel,
        tokenizer: PreTrainedTokenizerBase,
        train: Encoded,
        validation: Encoded,
        folder: Path,
        allows_fast_layers: bool = True,
        micro_batches: MicroBatches | None = None,
    ) -> None:
        self.recipe = recipe
        self.metric = METRICS[recipe.metric_name]
        self.trained_parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
        self.validation = validation
        # The longest come first, so that batches need little padding.
        self.validation_order = np.argsort(-validation.features.inputs.lengths, kind="stable").tolist()
        self._validation_losses: list[float] = []  # of each example, summed over its tokens
        self._progress = Progress(self.metric)
        eval_dataset = None
        if validation.features:
            eval_dataset = InOrder(validation.features, self.validation_order)
        size = micro_batch_size(recipe)
        micro_batches = micro_batches or MicroBatches(size, recipe.run.gradient_checkpointing)
        self.order = LazyOrder(partial(_dealt_batches, train, recipe), recipe.batch_size, recipe.total_steps)
        super().__init__(
            micro_batches,
            model=model,
            args=trainer_arguments(recipe, validation, folder, micro_batches),
            data_collator=Collator(tokenizer, model),
            train_dataset=InOrder(train.features, self.order),
            eval_dataset=eval_dataset,
            processing_class=tokenizer,
            compute_metrics=self._validation_figures,
            compute_loss_func=self._share_of_batch_loss,
            callbacks=[_Bookkeeping(self, len(train.features)), self._progress],
        )
        self.remove_callback(PrinterCallback)
        # Trainer's own `adafactor` turns parameter scaling off, unlike the original training.
        options: dict[str, Any] = {"lr": recipe.optimiser.learning_rate, "relative": recipe.lora is None}
        if recipe.optimiser.kind == "muon":  # the others keep Trainer's groups, as stored runs have those
            options["params"] = parameter_groups("muon", model, recipe.optimiser.weight_decay)
        self.optimizer_cls_and_kwargs = (OPTIMISERS[recipe.optimiser.kind], options)
        reduce_gradients_in_fp32(self.accelerator)

        if recipe.averages:
            if self.is_sharded:
                raise MyT5Error("average_checkpoints does not work with sharded weights (FSDP or DeepSpeed); use DDP")
            self.add_callback(KeepForAveraging(recipe))
        self.fast_model: ValidationModel | None = None
        if self.args.device.type != "cpu" or recipe.run.compile:
            if model.config.model_type in ("t5", "mt5") and not self.is_sharded:
                self.fast_model = ValidationModel(model)
            use_gpu_stacks(model, recipe.run.compile)
        elif allows_fast_layers and is_narrow(model) and not self.is_sharded:
            fast_model = FastCpuModel(model, micro_batches.checkpointing)
            self.fast_model = fast_model
            self.skips_padding = fast_model.is_packed
            micro_batches.may_checkpoint = False  # the packed stacks would ignore it

    # Training

    def train(self, *args: Any, **kwargs: Any) -> TrainOutput:
        """Trains as Trainer does. What trackers print goes to stderr, as stdout is for results."""
        with redirect_stdout(sys.stderr), without_needless_warnings():
            try:
                return super().train(*args, **kwargs)
            finally:
                self._progress.close()

    def end_at(self, step: int) -> None:
        """Makes the run end with this step. Resumed from there, it trains no further."""
        self.args.max_steps = step
        # Trainer tells that a resumed run is over by the length of its data.
        self.order.steps = step

    def create_scheduler(
        self,
        num_training_steps: int,
        optimizer: torch.optim.Optimizer | None = None,
    ) -> torch.optim.lr_scheduler.LRScheduler:
        """Makes the recipe's schedule of learning rates."""
        settings = self.recipe.optimiser
        self.lr_scheduler = torch.optim.lr_scheduler.LambdaLR(
            optimizer or self.optimizer,
            lambda done: learning_rate(settings, done + 1, self.recipe.total_steps) / settings.learning_rate,
        )
        return self.lr_scheduler

    def training_step(self, model: torch.nn.Module, inputs: Batch, *args: Any, **kwargs: Any) -> torch.Tensor:
        """Computes a batch's gradients, and stops the run if its loss is not finite."""
        self.last_example = next(passes(inputs, 1))
        loss = super().training_step(model, inputs, *args, **kwargs)
        if not finite_everywhere(self.accelerator, [loss]):
            raise DivergedError(f"the loss is not finite at step {self.state.global_step + 1}")
        return loss

    def _share_of_batch_loss(
        self,
        outputs: Seq2SeqLMOutput,
        labels: torch.Tensor,
        num_items_in_batch: torch.Tensor | int,
    ) -> torch.Tensor:
        """Every target token of a batch counts the same, however the batch is split into passes."""
        return summed_loss(outputs.logits, labels, self.recipe.label_smoothing) / num_items_in_batch

    def check_weights(self) -> None:
        """Stops the run if the weights, or their loss on the last example, are not finite."""
        inputs = self._prepare_inputs(self.last_example)
        step = self.state.global_step
        check_sound(self.model, self.accelerator, step, lambda: self.model(**inputs).loss)

    # Validation

    def evaluate(self, *args: Any, **kwargs: Any) -> dict[str, float]:
        """Validates without using up random numbers, so that when a run validates does not change its weights.

        A `DataLoader` draws a seed from the CPU's generator, which dropout uses too.
        """
        with torch.random.fork_rng(devices=[], enabled=self.isolates_validation):
            return super().evaluate(*args, **kwargs)

    def validate(self) -> dict[str, float]:
        """Gives the figures of a validation, without logging it as a step's."""
        return self.predict(self.eval_dataset, metric_key_prefix="eval").metrics

    def prediction_step(
        self,
        model: torch.nn.Module,
        inputs: Batch,
        *args: Any,
        **kwargs: Any,
    ) -> tuple[None, torch.Tensor, torch.Tensor]:
        """Generates for a batch, and notes the loss of each example.

        It returns no loss, as Trainer would average the batches' means whatever their tokens.
        """
        generated, losses = self._predict_in_parts(model, self._prepare_inputs(inputs), *args, **kwargs)
        self._validation_losses += self.accelerator.gather(losses).tolist()
        return None, generated, inputs["labels"]

    def _predict_in_parts(
        self, model: torch.nn.Module, batch: Batch, *args: Any, **kwargs: Any
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Takes the whole batch at once, or halves it until it fits the memory."""
        size = len(batch["lengths"])

        def halve() -> None:
            nonlocal size
            if size == 1 or self.is_sharded:
                advice = f"lower run.micro_batch_size, or {MEMORY_ADVICE}"
                raise out_of_memory_error(f"memory ran out in validation; {advice}")
            size //= 2

        results = until_it_fits(
            lambda: [self._predict(model, part, *args, **kwargs) for part in passes(batch, size)], halve
        )
        rows = [row for generated, _ in results for row in generated.tolist()]
        generated, _ = pad_rows(rows, self.processing_class.pad_token_id, self.args.device)
        return generated, torch.cat([losses for _, losses in results])

    def _predict(
        self, model: torch.nn.Module, inputs: Batch, *args: Any, **kwargs: Any
    ) -> tuple[torch.Tensor, torch.Tensor]:
        labels = inputs.pop("labels")
        if self.fast_model:
            model = self.fast_model.plain
            max_length = self.args.generation_max_length
            generated = self.fast_model.generate(inputs["input_ids"], inputs["attention_mask"], max_length)
        else:
            encoder_inputs = {key: inputs[key] for key in inputs if key != "decoder_input_ids"}
            _, generated, _ = super().prediction_step(model, encoder_inputs, *args, **kwargs)
        with torch.no_grad(), self.compute_loss_context_manager():
            logits = model(**inputs, use_cache=False).logits
        losses = [summed_loss(row[None], wanted[None]) for row, wanted in zip(logits, labels, strict=True)]
        return generated, torch.stack(losses)

    def _validation_figures(self, output: EvalPrediction) -> dict[str, float]:
        """The loss, each language's scores and their means. Trainer puts `eval_` in front."""
        pairs = self._predictions_and_targets(output)
        averaged = averaged_languages(self.recipe.task, pairs)
        figures = {"loss": self._take_loss_per_token()}
        for kind, score in (("", self.metric.score), (NORMALISED, self.metric.normalised_score)):
            for language, found in pairs.items():
                predictions, targets = zip(*found, strict=True)
                figures[kind + LANGUAGE_SCORE + language] = score(predictions, targets)
            figures[f"{kind}score"] = fmean(figures[kind + LANGUAGE_SCORE + name] for name in averaged)
        return figures

    def _take_loss_per_token(self) -> float:
        # Several processes fill their last batch with repeats, which come back at the end.
        total = sum(self._validation_losses[: len(self.validation_order)])
        self._validation_losses.clear()
        return total / len(self.validation.features.labels.ids)

    def _predictions_and_targets(self, output: EvalPrediction) -> dict[str, list[tuple[str, str]]]:
        tokenizer = self.processing_class
        ids = output.predictions[: len(self.validation_order)]  # without the repeats
        ids = np.where(ids == IGNORED_LABEL, tokenizer.pad_token_id, ids)
        texts = tokenizer.batch_decode(ids, skip_special_tokens=True)
        form = output_form(form_of(self.recipe.normalise))
        languages = self.validation.languages
        pairs: dict[str, list[tuple[str, str]]] = {language: [] for language in languages}
        for index, text in zip(self.validation_order, texts, strict=True):
            target = target_in_form(self.validation.targets[index], form)
            pairs[languages[index]].append((normalised(text, form), target))
        return pairs

    def load_step(self, step: int) -> None:
        """Gives the model the weights of one of the run's checkpoints."""
        self._load_from_checkpoint(str(checkpoint_folder(self.args.output_dir, step)))


def _dealt_batches(train: Encoded, recipe: FinetuningRecipe) -> Iterator[list[int]]:
    order = endless_order(train, recipe)
    processes = connect_processes().num_processes
    size = micro_batch_size(recipe)
    while True:
        yield dealt_to_processes(list(islice(order, recipe.batch_size)), recipe.batch_size, processes, size)


class _Bookkeeping(TrainerCallback):
    """Corrects Trainer's state, and decides when to validate, save and stop."""

    def __init__(self, trainer: RecipeTrainer, examples: int) -> None:
        self.trainer = trainer
        self._epochs_per_step = trainer.recipe.batch_size / examples

    def on_train_begin(
        self,
        args: Seq2SeqTrainingArguments,
        state: TrainerState,
        control: TrainerControl,
        **_: object,
    ) -> None:
        """Brings a resumed run's state up to date."""
        # Trainer would keep the checkpoint's intervals, but the recipe's `run` settings may change.
        state.compute_steps(args, state.max_steps)
        self._count_epochs(state)
        if state.global_step and not self.trainer.is_deepspeed_enabled:
            self._renew_learning_rate()
        if not state.best_global_step:
            return
        # The stored path of the best checkpoint goes stale when the run is moved.
        best = checkpoint_folder(args.output_dir, state.best_global_step)
        state.best_model_checkpoint = str(best)
        if not (best / TRAINER_STATE).exists():
            message = f"the best checkpoint, {best}, is missing, so only later ones can be chosen"
            warnings.warn(message, stacklevel=1)
            state.best_model_checkpoint = None
            state.best_global_step = None
            state.best_metric = None

    def on_step_end(
        self,
        args: Seq2SeqTrainingArguments,
        state: TrainerState,
        control: TrainerControl,
        **_: object,
    ) -> None:
        """Lets the last step compete for the best checkpoint, and checks weights before saving."""
        self._count_epochs(state)
        if state.global_step == state.max_steps:
            control.should_evaluate = args.load_best_model_at_end
            control.should_save = True
        if control.should_save:
            self.trainer.check_weights()

    def on_save(
        self,
        args: Seq2SeqTrainingArguments,
        state: TrainerState,
        control: TrainerControl,
        **_: object,
    ) -> None:
        """Ends a run whose score no longer improves. Each validation is followed by a save."""
        if is_out_of_patience(state.log_history, state.best_global_step, self.trainer.recipe.patience):
            control.should_training_stop = True

    def _renew_learning_rate(self) -> None:
        """A checkpoint holds the next step's rate, which is another if the run has been extended since."""
        scheduler = self.trainer.lr_scheduler
        factor = scheduler.lr_lambdas[0](scheduler.last_epoch)
        scheduler._last_lr = [base * factor for base in scheduler.base_lrs]
        for group, rate in zip(self.trainer.optimizer.param_groups, scheduler._last_lr, strict=True):
            group["lr"] = rate

    def _count_epochs(self, state: TrainerState) -> None:
        """Trainer's dataset is the whole run, so its own count would only go from 0 to 1."""
        state.epoch = state.global_step * self._epochs_per_step
