"""Times fine-tuning at the mini size, beside plain `Seq2SeqTrainer` on the same examples.

All contenders start from the same weights, and have the same batch size, dropout, precision and
gradient clipping. Only the training steps are timed, with their batching and optimiser.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean, median
from tempfile import TemporaryDirectory

import torch
import transformers
from transformers import DataCollatorForSeq2Seq, Seq2SeqTrainer, Seq2SeqTrainingArguments, TrainerCallback

from myt5_hf.benchmarks.timing import in_turn, spread
from myt5_hf.data.options import DataOptions
from myt5_hf.diagnostics import progress_bar
from myt5_hf.errors import MyT5Error
from myt5_hf.files.records import Record, result_header
from myt5_hf.files.streams import PathLike
from myt5_hf.finetuning.features import encode_examples, training_order
from myt5_hf.finetuning.progress import Progress
from myt5_hf.finetuning.recipe import FinetuningRecipe, load_finetuning_recipe
from myt5_hf.finetuning.trainer import RecipeTrainer
from myt5_hf.finetuning.training_data import read_splits
from myt5_hf.model.creating import create_model
from myt5_hf.model.devices import choose_device, describe_device, synchronise
from myt5_hf.model.loading import quiet_transformers
from myt5_hf.optimising.run_setup import training_on, trains_on_cpu
from myt5_hf.tokenizer.tokenizer import MyT5Tokenizer

PRECISIONS = ("fp32", "bf16")
# `grouped` is the plain Trainer with its own option to batch examples of similar length.
_CONTENDERS = ("ours", "plain", "grouped")
_SIZE = "mini"


@quiet_transformers()
def benchmark_finetuning(
    data: PathLike,
    options: DataOptions,
    steps: int = 16,
    rounds: int = 3,
    precisions: Sequence[str] = PRECISIONS,
) -> Record:
    """Trains each contender for `steps` in each round, on spelled pairs. Speeds are in examples per second."""
    if not precisions or not set(precisions) <= set(PRECISIONS):
        raise MyT5Error(f"the precisions are {' and '.join(PRECISIONS)}, not {', '.join(precisions)}")
    recipe = load_finetuning_recipe(_SIZE, [("steps", steps)])
    contest = Contest(recipe, data, options)
    features = contest.train.features
    return {
        **result_header("finetuning_benchmark"),
        "device": describe_device(choose_device()),
        "size": _SIZE,
        "batch_size": recipe.batch_size,
        "dropout": recipe.dropout,
        "examples_per_round": steps * recipe.batch_size,
        "rounds": rounds,
        "mean_input_tokens": fmean(features.inputs.lengths),
        "mean_target_tokens": fmean(features.labels.lengths),
        "rows": [_row(contest, recipe, precision, rounds) for precision in precisions],
    }


def _row(contest: Contest, recipe: FinetuningRecipe, precision: str, rounds: int) -> Record:
    recipe = replace(recipe, run=replace(recipe.run, precision=precision))  # type: ignore[arg-type]
    for name in _CONTENDERS:
        contest.speed(name, replace(recipe, steps=1))  # the first step also sets things up

    speeds: dict[str, list[float]] = {name: [] for name in _CONTENDERS}
    for round_index in progress_bar(range(rounds), precision, unit="round"):
        # Each round has other examples, as a real run would not meet the same shapes again.
        for name in in_turn(_CONTENDERS, round_index):
            speeds[name].append(contest.speed(name, replace(recipe, seed=round_index + 1)))

    def times_as_fast_as(name: str) -> dict[str, float]:
        return spread([ours / theirs for ours, theirs in zip(speeds["ours"], speeds[name], strict=True)])

    return {
        "precision": precision,
        **{name: median(found) for name, found in speeds.items()},
        "ratio": times_as_fast_as("plain"),
        "grouped_ratio": times_as_fast_as("grouped"),
    }


class Contest:
    """The data that all contenders train on."""

    def __init__(self, recipe: FinetuningRecipe, data: PathLike, options: DataOptions, size: str = _SIZE) -> None:
        self.size = size
        self.tokenizer = MyT5Tokenizer()
        self.tokenizer.spelled = True
        self.train = read_splits(recipe, data, options, self.tokenizer).train

    def speed(self, contender: str, recipe: FinetuningRecipe) -> float:
        """Trains a new model for the recipe's steps, and gives the examples per second."""
        torch.manual_seed(0)
        device = choose_device(recipe.run.device)
        with device:
            model = create_model(self.size, self.tokenizer.codec, dropout_rate=recipe.dropout)
        with TemporaryDirectory() as folder, training_on(str(device), {}):
            if contender == "ours":
                trainer = self._our_trainer(model, recipe, folder)
            else:
                trainer = self._plain_trainer(model, recipe, folder, grouped=contender == "grouped")
            clock = _Clock()
            trainer.add_callback(clock)
            trainer.train()
        return recipe.total_steps * recipe.batch_size / clock.seconds

    def _our_trainer(
        self, model: transformers.PreTrainedModel, recipe: FinetuningRecipe, folder: str
    ) -> Seq2SeqTrainer:
        no_validation = encode_examples({}, self.tokenizer, recipe)
        trainer = RecipeTrainer(recipe, model, self.tokenizer, self.train, no_validation, Path(folder))
        trainer.remove_callback(Progress)
        return trainer

    def _plain_trainer(
        self,
        model: transformers.PreTrainedModel,
        recipe: FinetuningRecipe,
        folder: str,
        grouped: bool,
    ) -> Seq2SeqTrainer:
        """transformers' own model class, collator, sampler and optimiser, on the examples that ours draws."""
        torch.backends.cuda.enable_cudnn_sdp(True)  # torch's own choice, which `training_on` has changed
        with model.device:
            stock_model = transformers.T5ForConditionalGeneration(model.config)
        stock_model.load_state_dict(model.state_dict())
        arguments = Seq2SeqTrainingArguments(
            folder,
            max_steps=recipe.total_steps,
            per_device_train_batch_size=recipe.batch_size,
            train_sampling_strategy="group_by_length" if grouped else "random",
            bf16=recipe.run.precision == "bf16",
            use_cpu=trains_on_cpu(),
            dataloader_pin_memory=not trains_on_cpu(),
            seed=recipe.seed,
            save_strategy="no",
            disable_tqdm=True,
            report_to=[],
        )
        arguments._n_gpu = min(arguments.n_gpu, 1)  # as ours, or each GPU would get a whole batch
        examples = [self.train.features[index] for index in training_order(self.train, recipe)]
        collator = DataCollatorForSeq2Seq(self.tokenizer, stock_model)
        trainer = Seq2SeqTrainer(stock_model, arguments, collator, examples)
        trainer.remove_callback(transformers.PrinterCallback)
        return trainer


class _Clock(TrainerCallback):
    """Measures from the start of training to the end of its last step, which leaves saving out."""

    seconds: float

    def on_train_begin(self, *_: object, **__: object) -> None:
        """Starts the clock."""
        self._started = time.perf_counter()

    def on_step_end(self, args: Seq2SeqTrainingArguments, *_: object, **__: object) -> None:
        """Notes the time so far."""
        synchronise(args.device)
        self.seconds = time.perf_counter() - self._started
