"""The pretraining loop: setting a run up, taking its steps, and saving it whatever ends it."""

import signal
import threading
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import timedelta
from functools import partial
from pathlib import Path
from types import FrameType

import torch
from accelerate import Accelerator, DistributedType, InitProcessGroupKwargs
from accelerate.state import AcceleratorState
from accelerate.utils import set_seed
from transformers import PreTrainedModel

from myt5_hf.compat.releases import release_of_pretraining
from myt5_hf.diagnostics import show
from myt5_hf.errors import MyT5Error, require
from myt5_hf.files.guards import explaining_full_disk, is_disk_full, sole_writer_of_folder
from myt5_hf.files.recipes import as_plain, without_paths
from myt5_hf.files.records import Record, Result, result_header
from myt5_hf.hub.client import RetryPolicy
from myt5_hf.model.checkpoint import record_form, update_record
from myt5_hf.model.creating import tokenizer_for
from myt5_hf.model.devices import avoid_faulty_attention, gpu_has_bf16, peak_memory_mb
from myt5_hf.model.out_of_memory import is_out_of_memory, out_of_memory_error
from myt5_hf.model.run_folders import what_is_kept
from myt5_hf.model.sizes import size_of
from myt5_hf.optimising.divergence import DivergedError, check_sound, reduce_gradients_in_fp32
from myt5_hf.optimising.fused_layers import fuse_layers, is_narrow
from myt5_hf.optimising.gpu_stacks import use_gpu_stacks
from myt5_hf.optimising.micro_batches import MicroBatches, fit_to_memory
from myt5_hf.optimising.optimisers import OPTIMISERS, parameter_groups
from myt5_hf.optimising.packed_stacks import pack_stacks
from myt5_hf.optimising.run_setup import choose_mixed_precision, training_on, trains_on_cpu
from myt5_hf.pretraining.adaptation import ParentBaseline, comparison_lines
from myt5_hf.pretraining.corpora import changed_languages, changed_text_message
from myt5_hf.pretraining.data_feed import DataFeed, true_in_any_process
from myt5_hf.pretraining.dry_run import batch_costs, memory_needs, model_config, widest_example
from myt5_hf.pretraining.mixture import ValidationBatch
from myt5_hf.pretraining.monitor import Monitor, last_logged_step
from myt5_hf.pretraining.objectives import Batch, SpanCorruption, create_objective
from myt5_hf.pretraining.recipe import PretrainingRecipe
from myt5_hf.pretraining.starting_point import choose_codec, starting_model, with_inherited_form
from myt5_hf.pretraining.steps import first_rows_loss, train_step, validate
from myt5_hf.pretraining.training_state import (
    Checkpoints,
    SingleProcessAccelerator,
    StepGuard,
    latest_state,
)
from myt5_hf.publishing.run_output import (
    CHECKPOINTS_FOLDER,
    check_output,
    claim_run,
    protect_model,
    save_trained,
    stored_run,
)

# How long the other processes wait, beyond an outage, while the main one finds its place in each
# language's file.
_READING_MINUTES = 60
_MEMORY_ADVICE = "lower objective.input_length, or use a smaller model"


def pretrain(recipe: PretrainingRecipe, output: Path, resume: bool = False, max_steps: int | None = None) -> Result:
    """Trains to `recipe.steps`, or to `max_steps` on the same schedule, and returns the results.

    After SIGTERM or Ctrl-C it saves a checkpoint, and returns with `interrupted` set.
    """
    if max_steps and max_steps > recipe.steps:
        advice = f"to train longer, pass --set steps={max_steps}"
        warnings.warn(f"the recipe ends at step {recipe.steps}; {advice}", stacklevel=1)
    last_step = min(max_steps or recipe.steps, recipe.steps)
    with (
        sole_writer_of_folder(output),
        explaining_full_disk(output, partial(what_is_kept, output)),
        _stop_requests() as stop,
        training_on(recipe.run.device, model_config(recipe).to_dict()),
    ):
        run = _Run(_with_usable_precision(with_inherited_form(recipe)), output, resume, stop)
        return run.train(last_step)


class _Run:
    """One process's share of a run. Creating it sets everything up, and restores a checkpoint."""

    def __init__(self, recipe: PretrainingRecipe, output: Path, resume: bool, stop: threading.Event) -> None:
        self.recipe = recipe
        self.output = output
        self.stop = stop
        self.accelerator = _accelerator(recipe, output)
        check_output(output, resume)
        self.accelerator.wait_for_everyone()  # none may write before all have checked
        self.release = release_of_pretraining(stored_run(output), output / CHECKPOINTS_FOLDER)

        self.codec = choose_codec(recipe)
        self.objective = create_objective(recipe.objective)
        self.micro_batches = self._fit_to_memory()
        self._use_micro_batches()
        self.parent = ParentBaseline(self.recipe, self.codec) if recipe.adapt else None
        self.feed = self._open_feed()

        set_seed(recipe.seed)
        model = self._create_model()
        self.config = model.config
        self.validation = self._set_up_validation(model)
        self._set_up_training(model)
        set_seed(recipe.seed, device_specific=True)  # each process drops other activations

        self.step = 0
        self.seconds = 0.0
        self.checkpoints = Checkpoints(output, self.accelerator, self._identity(), recipe.run.keep_checkpoints)
        self._restore()
        self.saved_step = self.step
        # The feed moves on before a step is taken, so this lags behind it until the step is whole.
        self.data_state = self.feed.state
        self.last_batch: Batch = {}

    # Setting up

    def _fit_to_memory(self) -> MicroBatches:
        recipe = self.recipe
        accelerator = self.accelerator
        needs = memory_needs(recipe, accelerator.num_processes, self._is_sharded())
        size = min(recipe.run.micro_batch_size, recipe.batch_size // accelerator.num_processes)
        longest = widest_example(self.objective)
        micro_batches = fit_to_memory(recipe.run, size, needs, longest, accelerator.device, _MEMORY_ADVICE)
        if accelerator.is_main_process:
            show(micro_batches.summary)
        return micro_batches

    def _use_micro_batches(self) -> None:
        """Writes the choice into the recipe. All batches have about the same lengths, so one size serves."""
        settings = replace(self.recipe.run, gradient_checkpointing=self.micro_batches.checkpointing)
        size = self.micro_batches.size(widest_example(self.objective))
        if size < self.micro_batches.most_examples:
            settings = replace(settings, micro_batch_size=size)
        self.recipe = replace(self.recipe, run=settings)

    def _open_feed(self) -> DataFeed:
        retry_policy = RetryPolicy(self.recipe.run.outage_minutes, self.stop.is_set)
        revision = latest_state(self.output).get("revision")
        return DataFeed(self.recipe, self.codec, self.accelerator, retry_policy, self.release, revision)

    def _create_model(self) -> PreTrainedModel:
        """The model at step 0, with a record in its config of how it is trained."""
        model = starting_model(self.recipe, self.codec)
        objective = self.recipe.objective
        update_record(model.config, objective=objective.kind, input_length=objective.input_length)
        record_form(model.config, self.recipe.data.form)
        if isinstance(self.objective, SpanCorruption):
            update_record(model.config, sentinels=self.objective.sentinel_kind)
        if self.parent:
            update_record(model.config, adapted_from=self.parent.record)
        return model

    def _set_up_validation(self, model: PreTrainedModel) -> dict[str, ValidationBatch]:
        """Makes the validation batches. When adapting, it scores the parent's weights too."""
        if not self.parent:
            return self.feed.run_on_mixture(lambda mixture: mixture.validation())
        paired = self.feed.run_on_mixture(self.parent.validation)
        self.parent.measure(model, paired.parent_batches, paired.length_ratios, self.accelerator)
        return paired.new_batches

    def _set_up_training(self, model: PreTrainedModel) -> None:
        """Creates the optimiser, and hands it and the model to Accelerate."""
        accelerator = self.accelerator
        if self._fuses_layers():
            fuse_layers(model)
            if self._skips_padding(model):
                pack_stacks(model, autocasts_attention=True)
                self.micro_batches.may_checkpoint = False  # the packed stacks would ignore it
        elif accelerator.device.type != "cpu" or self.recipe.run.compile:
            use_gpu_stacks(model, self.recipe.run.compile, has_one_shape=isinstance(self.objective, SpanCorruption))
        if not self._is_sharded():  # on some devices, moving replaces the parameters that the optimiser holds
            avoid_faulty_attention(model.to(accelerator.device))
        reduce_gradients_in_fp32(accelerator)
        settings = self.recipe.optimiser
        create_optimiser = OPTIMISERS[settings.kind]
        groups = parameter_groups(settings.kind, model, settings.weight_decay)
        optimiser = create_optimiser(groups, settings.learning_rate)
        self.guard = StepGuard(optimiser, accelerator.device, bool(self.recipe.model.dropout))
        self.model, self.optimiser = accelerator.prepare(model, optimiser)

    def _fuses_layers(self) -> bool:
        """Fused layers are faster on a CPU."""
        if not self.release.fuses_pretraining_layers or self.recipe.run.compile:
            return False
        return self.accelerator.device.type == "cpu" and not self._is_sharded()

    def _skips_padding(self, model: PreTrainedModel) -> bool:
        """The rows of the other objectives have little padding or none."""
        is_repair = self.recipe.objective.kind == "repair"
        return is_repair and is_narrow(model) and not self.recipe.run.gradient_checkpointing

    def _is_sharded(self) -> bool:
        return self.accelerator.distributed_type == DistributedType.FSDP

    def _identity(self) -> Record:
        """All that must be the same on resuming.

        Data and inventory count by their content and not by their paths, so that they can be moved.
        """
        identity = as_plain(self.recipe)
        del identity["run"]
        del identity["byte_maps"]
        del identity["data"]["path"]
        del identity["data"]["skip_bad_records"]
        identity["data"]["normalise"] = self.recipe.data.form
        if self.recipe.init_from:
            del identity["model"]["size"]
        identity["inventory"] = self.codec.maps.fingerprint
        identity["corpus"] = self.feed.identity
        return identity | self.release.data_mark

    def _restore(self) -> None:
        state = self.checkpoints.restore()
        if not state:
            return
        changed = changed_languages(state.get("fingerprints", {}), self.feed.fingerprints)
        if changed:
            raise MyT5Error(f"cannot resume {self.output}, as {changed_text_message(changed)}")
        self.step = state["step"]
        self.seconds = state["seconds"]
        self.feed.restore(state["data"])

    # Training

    def train(self, last_step: int) -> Result:
        """Trains to `last_step`. After an error it saves what it can, and says what is kept."""
        self._claim_output(last_step)
        monitor = Monitor(self.output, self.accelerator, self.step, last_step)
        try:
            return self._take_steps(monitor, last_step)
        except DivergedError as error:
            raise MyT5Error(f"{error}; {what_is_kept(self.output)}") from None
        except Exception as error:
            if is_disk_full(error):  # so there is no use in saving again
                raise
            # The frames hold the activations, and memory may have run out.
            traceback.clear_frames(error.__traceback__)
            try:
                self._save_after_error()
            except Exception as saving_error:
                warnings.warn(f"could not save step {self.step}: {saving_error}", stacklevel=1)
            kept = what_is_kept(self.output)
            if isinstance(error, MyT5Error):
                raise type(error)(f"{error}; {kept}") from error
            if is_out_of_memory(error):
                flags = self.micro_batches.smaller_settings(widest_example(self.objective))
                problem = f"memory ran out after step {self.step}"
                raise out_of_memory_error(f"{problem}; {kept}; run it again with --resume {flags}") from error
            warnings.warn(f"the run failed after step {self.step}; {kept}", stacklevel=1)
            raise
        finally:
            monitor.close()

    def _claim_output(self, last_step: int) -> None:
        """Records that the folder belongs to this run, unless that would destroy earlier work."""
        protect_model(self.output, self.step, last_step, "--init-from")
        if not self.step:
            logged_step = last_logged_step(self.output)
            if logged_step > self.recipe.run.save_every_steps:
                raise MyT5Error(
                    f"{self.output} was trained to step {logged_step}, but its checkpoints are "
                    "gone; to start again, choose another --output"
                )
        identity = self.checkpoints.identity
        defaults = as_plain(PretrainingRecipe())
        with self.accelerator.main_process_first():
            claim_run(self.output, "pretraining", identity, defaults, self.checkpoints.format_version)
        self.checkpoints.clear_partial()

    def _take_steps(self, monitor: Monitor, last_step: int) -> Result:
        settings = self.recipe.run
        if self.accelerator.device.type != "cpu":  # a CPU has no time to spare for it
            self.feed.prefetch_until(last_step)
        while self.step < last_step:
            started = time.perf_counter()
            batch = self._next_batch()
            if batch is None:
                self._save()
                monitor.say(f"Stopped after step {self.step}; pass --resume to continue.")
                return {"steps": self.step, "interrupted": True}
            figures = self._update(batch, started)
            self._report_step(monitor, batch, figures, last_step)
            if self.step % settings.validate_every_steps == 0 and self.step < last_step:
                self._validate(monitor)
            if self.step % settings.save_every_steps == 0:
                self._save()
        self._save()
        return self._finish(monitor)

    def _next_batch(self) -> Batch | None:
        """This process's rows for the next step, or None once any process is asked to stop."""
        if self._is_asked_to_stop():
            return None
        try:
            return self.feed.next(self.step + 1)
        except Exception:
            if not self.feed.failed_everywhere:
                raise
            if self._is_asked_to_stop():  # the request cut a wait for the Hub short
                return None
            self._save()  # all processes are here, so they can still save together
            raise

    def _is_asked_to_stop(self) -> bool:
        return true_in_any_process(self.accelerator, self.stop.is_set())

    def _update(self, batch: Batch, started: float) -> dict[str, float]:
        step = self.step + 1
        self.guard.begin_step()
        figures = self._train_on(batch, step)
        self.step = step
        self.seconds += time.perf_counter() - started
        self.last_batch = batch
        self.data_state = self.feed.state
        self.guard.end_step()
        return figures

    def _train_on(self, batch: Batch, step: int) -> dict[str, float]:
        """Makes one update. If memory runs out before the weights change, a single process tries smaller passes."""

        def attempt() -> dict[str, float]:
            self.guard.undo_random_draws()
            self._use_micro_batches()
            return train_step(self.model, self.optimiser, batch, step, self.recipe, self.accelerator, own_rows=True)

        def may_retry() -> bool:
            return self.accelerator.num_processes == 1 and not self.guard.half_updated

        return self.micro_batches.run(attempt, self.model, widest_example(self.objective), _MEMORY_ADVICE, may_retry)

    def _report_step(self, monitor: Monitor, batch: Batch, figures: dict[str, float], last_step: int) -> None:
        tokens, flops = batch_costs(self.config, self.objective, batch, self.recipe.batch_size)
        monitor.count_step(figures.pop("loss"), tokens, flops)
        if self.step % self.recipe.run.log_every_steps == 0 or self.step == last_step:
            monitor.log_training(self.step, **figures, bad_records=self.feed.bad_records)

    def _validate(self, monitor: Monitor) -> Record:
        micro_batch_size = self.recipe.run.micro_batch_size
        figures = validate(self.model, self.validation, micro_batch_size, self.accelerator)
        if not self.validation:
            return figures
        if self.parent:
            figures = self.parent.with_parent_figures(figures)
        monitor.log(self.step, {"validation": figures})
        monitor.say(
            f"step {self.step}: validation loss {figures['loss']:.3f} "
            f"({figures['bits_per_utf8_byte']:.3f} bits per UTF-8 byte)"
        )
        if self.parent:
            monitor.say("\n".join(comparison_lines(figures)))
        return figures

    def _finish(self, monitor: Monitor) -> Result:
        """Validates once more, and saves the model with its tokenizer, card and results."""
        recipe = without_paths(as_plain(self.recipe))
        recipe["model"]["size"] = size_of(self.config)
        results = {
            **result_header("pretraining"),
            "steps": self.step,
            "training_seconds": self.seconds,
            "peak_memory_mb": peak_memory_mb(self.accelerator.device),
            "bad_records": self.feed.bad_records,
            "languages": self.feed.languages,
            "validation": self._validate(monitor),
            "recipe": recipe,
        }
        save_trained(self.accelerator, self.model, tokenizer_for(self.codec), results, self.output)
        return results

    # Saving

    def _save(self) -> None:
        """Saves the current step, unless it is saved already. All processes must call this."""
        if self.step == self.saved_step:
            return
        self._check_weights(self.model, self.accelerator)
        self.checkpoints.save(self._state())
        self.saved_step = self.step

    def _save_after_error(self) -> None:
        """Saves the last whole step, after an error that the other processes may know nothing of."""
        if self.step == self.saved_step:
            return
        if self.guard.half_updated or self._is_sharded():
            return  # this process does not have that step's weights
        self.optimiser.zero_grad()
        self.guard.undo_random_draws()
        if self.accelerator.num_processes == 1:
            self._save()
            return
        model = self.accelerator.unwrap_model(self.model, keep_torch_compile=False)
        self._check_weights(model, SingleProcessAccelerator(self.accelerator.device))
        self.checkpoints.save_from_one_process(self._state(), model, self.optimiser)

    def _check_weights(self, model: torch.nn.Module, accelerator: "Accelerator | SingleProcessAccelerator") -> None:
        def compute_loss() -> torch.Tensor:
            return first_rows_loss(model, self.last_batch, accelerator)

        check_sound(model, accelerator, self.step, compute_loss)

    def _state(self) -> Record:
        return {
            "step": self.step,
            "seconds": self.seconds,
            "data": self.data_state,
            "revision": self.feed.revision,
            "fingerprints": self.feed.fingerprints,
        }


def _with_usable_precision(recipe: PretrainingRecipe) -> PretrainingRecipe:
    """Replaces a recipe's bf16 on a GPU that would emulate it slowly, unless the user asked for it."""
    settings = recipe.run
    if settings.precision != "bf16" or "precision" not in settings.automatic:
        return recipe
    if not torch.cuda.is_available() or gpu_has_bf16() or settings.device == "cpu":
        return recipe
    show(["this GPU does not compute in bf16, so run.precision is auto"])
    return replace(recipe, run=replace(settings, precision="auto"))


def _accelerator(recipe: PretrainingRecipe, output: Path) -> Accelerator:
    """An accelerator with the recipe's precision and trackers."""
    settings = recipe.run
    if "tensorboard" in settings.trackers:
        require("tensorboard")
    timeout = timedelta(minutes=settings.outage_minutes + _READING_MINUTES)
    AcceleratorState._reset_state()  # or an earlier run in this process would fix the precision
    accelerator = Accelerator(
        cpu=trains_on_cpu(),  # unless told, it leaves CPU processes unconnected
        mixed_precision=choose_mixed_precision(settings.precision),
        log_with=settings.trackers or None,
        project_dir=str(output),
        kwargs_handlers=[InitProcessGroupKwargs(timeout=timeout)],
    )
    processes = accelerator.num_processes
    if recipe.batch_size % processes:
        raise MyT5Error(
            f"batch_size {recipe.batch_size} does not divide among {processes} processes; make it a multiple of "
            f"{processes}"
        )
    return accelerator


@contextmanager
def _stop_requests() -> Iterator[threading.Event]:
    """An event that SIGTERM and Ctrl-C set. A second Ctrl-C stops at once."""
    stop = threading.Event()

    def request_stop(number: int, _frame: FrameType | None) -> None:
        if stop.is_set() and number == signal.SIGINT:
            raise KeyboardInterrupt
        stop.set()

    previous_handlers = {}
    if threading.current_thread() is threading.main_thread():  # no other may set handlers
        for number in (signal.SIGTERM, signal.SIGINT):
            previous_handlers[number] = signal.signal(number, request_stop)
    try:
        yield stop
    finally:
        for number, handler in previous_handlers.items():
            signal.signal(number, handler)
