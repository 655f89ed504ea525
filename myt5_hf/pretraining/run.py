"""The pretraining loop."""

import signal
import threading
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
from accelerate import Accelerator, DistributedType, InitProcessGroupKwargs
from accelerate.state import AcceleratorState
from accelerate.utils import set_seed

from myt5_hf.errors import MyT5Error, require
from myt5_hf.files.recipes import as_plain, without_paths
from myt5_hf.files.records import result_header
from myt5_hf.hub.client import RetryPolicy
from myt5_hf.model.checkpoint import record_form, update_record
from myt5_hf.model.creating import tokenizer_for
from myt5_hf.model.devices import FP16_WARNING, peak_memory_mb
from myt5_hf.model.sizes import size_of
from myt5_hf.optimising.divergence import DivergedError, check_sound, reduce_gradients_in_fp32
from myt5_hf.optimising.fused_layers import fuse_layers
from myt5_hf.optimising.optimisers import OPTIMISERS
from myt5_hf.pretraining.adaptation import Parent, comparison_lines
from myt5_hf.pretraining.data_feed import Feed, anyone
from myt5_hf.pretraining.dry_run import example_flops
from myt5_hf.pretraining.monitor import Monitor, last_logged_step
from myt5_hf.pretraining.objectives import Batch, SpanCorruption, create_objective
from myt5_hf.pretraining.recipe import PretrainingRecipe
from myt5_hf.pretraining.starting_point import choose_codec, starting_model, with_inherited_form
from myt5_hf.pretraining.steps import first_rows_loss, train_step, validate
from myt5_hf.pretraining.training_state import Alone, Checkpoints, StepGuard, latest_state
from myt5_hf.publishing.run_output import (
    CHECKPOINTS_FOLDER,
    check_output,
    claim_run,
    protect_model,
    save_trained,
    stored_run,
)

# How long the other processes wait, beyond an outage, while the main one finds its place in each language's file.
_READING_MINUTES = 60


def pretrain(
    recipe: PretrainingRecipe, output: Path, resume: bool = False, max_steps: int | None = None
) -> dict[str, Any]:
    """Trains to `recipe.steps`, or stops early at `max_steps` on the same schedule, and returns the results.

    After SIGTERM or Ctrl-C it saves a checkpoint and returns with `interrupted` set.
    """
    if max_steps and max_steps > recipe.steps:
        warnings.warn(f"the recipe ends at step {recipe.steps}; for more, pass --set steps={max_steps}", stacklevel=1)
    with _stop_requests() as stop:
        run = _Run(with_inherited_form(recipe), output, resume, stop)
        return run.train(min(max_steps or recipe.steps, recipe.steps))


@contextmanager
def _stop_requests() -> Iterator[threading.Event]:
    stop = threading.Event()

    def request_stop(number: int, _frame: Any) -> None:
        if stop.is_set() and number == signal.SIGINT:
            raise KeyboardInterrupt
        stop.set()

    numbers = (signal.SIGTERM, signal.SIGINT) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, request_stop) for number in numbers}
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _accelerator(recipe: PretrainingRecipe, output: Path) -> Accelerator:
    settings = recipe.run
    if settings.precision == "fp16":
        warnings.warn(FP16_WARNING, stacklevel=1)
    if "tensorboard" in settings.trackers:
        require("tensorboard")
    AcceleratorState._reset_state()  # or an earlier run in this process would have fixed the precision
    accelerator = Accelerator(
        cpu=not torch.accelerator.is_available(),  # unless told, Accelerate leaves CPU processes unconnected
        mixed_precision="no" if settings.precision == "fp32" else settings.precision,
        dynamo_backend="inductor" if settings.compile else None,
        log_with=settings.trackers or None,
        project_dir=str(output),
        kwargs_handlers=[InitProcessGroupKwargs(timeout=timedelta(minutes=settings.outage_minutes + _READING_MINUTES))],
    )
    if recipe.batch_size % accelerator.num_processes:
        raise MyT5Error(f"batch_size {recipe.batch_size} does not divide among {accelerator.num_processes} processes")
    return accelerator


def _began_in_first_release(output: Path) -> bool:
    """Such a run, which left no `run.json`, goes on with the files as it saw them, and with its arithmetic."""
    return not stored_run(output) and any((output / CHECKPOINTS_FOLDER).glob("step-*"))


class _Run:
    def __init__(self, recipe: PretrainingRecipe, output: Path, resume: bool, stop: threading.Event) -> None:
        self.recipe, self.output, self.stop = recipe, output, stop
        self.accelerator = accelerator = _accelerator(recipe, output)
        check_output(output, resume)
        accelerator.wait_for_everyone()
        self.codec = choose_codec(recipe)
        self.objective = create_objective(recipe.objective)
        self.parent = Parent(recipe, self.codec) if recipe.adapt else None
        retry_policy, revision = (
            RetryPolicy(recipe.run.outage_minutes, stop.is_set),
            latest_state(output).get("revision"),
        )
        older = _began_in_first_release(output)
        self.feed = Feed(recipe, self.codec, accelerator, retry_policy, older, revision)

        set_seed(recipe.seed)
        model = starting_model(recipe, self.codec)
        update_record(model.config, objective=recipe.objective.kind)
        record_form(model.config, recipe.data.form)
        if isinstance(self.objective, SpanCorruption):
            update_record(model.config, sentinels=self.objective.sentinel_kind)
        self.config = model.config
        if self.parent:
            update_record(model.config, adapted_from=self.parent.record)
            before, self.validation, lengths = self.feed.ask(self.parent.validation)
            self.parent.measure(model, before, lengths, accelerator)
        else:
            self.validation = self.feed.ask(lambda mixture: mixture.validation())
        plain_cpu = accelerator.device.type == "cpu" and accelerator.distributed_type != DistributedType.FSDP
        if plain_cpu and not (older or recipe.run.compile):
            fuse_layers(model)
        settings = recipe.optimiser
        reduce_gradients_in_fp32(accelerator)
        optimiser = OPTIMISERS[settings.kind](model.parameters(), settings.learning_rate, settings.weight_decay)
        self.guard = StepGuard(optimiser, accelerator.device, bool(recipe.model.dropout))
        self.model, self.optimiser = accelerator.prepare(model, optimiser)
        set_seed(recipe.seed, device_specific=True)  # for dropout

        self.checkpoints = Checkpoints(output, accelerator, self._identity(), recipe.run.keep_checkpoints)
        self.step, self.seconds = 0, 0.0
        if state := self.checkpoints.restore():
            self.step, self.seconds = state["step"], state["seconds"]
            self.feed.restore(state["data"])
        self.saved_step, self.data_state = self.step, self.feed.state
        self.last_batch: Batch = {}

    def _identity(self) -> dict[str, Any]:
        """Data and inventory count by their content, so that they can be moved."""
        settings = as_plain(self.recipe)
        del settings["run"], settings["byte_maps"], settings["data"]["path"], settings["data"]["skip_bad_records"]
        settings["data"]["normalise"] = self.recipe.data.form
        if self.recipe.init_from:
            del settings["model"]["size"]
        return settings | {"inventory": self.codec.maps.fingerprint, "corpus": self.feed.identity}

    def train(self, last_step: int) -> dict[str, Any]:
        self._claim_output(last_step)
        monitor = Monitor(self.output, self.accelerator, self.step, last_step)
        try:
            while self.step < last_step:
                started = time.perf_counter()
                if (batch := self._next_batch()) is None:
                    self._save()
                    monitor.say(f"Stopped after step {self.step}; go on with --resume.")
                    return {"steps": self.step, "interrupted": True}
                self._take_step(batch, started, monitor, last_step)
            self._save()
            return self._finish(monitor)
        except DivergedError as error:
            raise MyT5Error(f"{error}; {self._what_is_kept()}") from None
        except Exception as error:
            traceback.clear_frames(error.__traceback__)  # they hold the activations, and memory may have run out
            try:
                self._save_alone()
            except Exception as second:
                warnings.warn(f"could not save step {self.step}: {second}", stacklevel=1)
            if isinstance(error, MyT5Error):
                raise type(error)(f"{error}; {self._what_is_kept()}") from error
            warnings.warn(f"the run failed after step {self.step}; {self._what_is_kept()}", stacklevel=1)
            raise
        finally:
            monitor.close()

    def _what_is_kept(self) -> str:
        kept = self.checkpoints.saved()
        return f"the last good checkpoint is {kept[-1]}" if kept else "nothing was saved"

    def _next_batch(self) -> Batch | None:
        """None once any process is asked to stop."""
        if anyone(self.accelerator, self.stop.is_set()):
            return None
        try:
            return self.feed.next(self.step + 1)
        except Exception:
            if self.feed.failed_everywhere:
                if anyone(self.accelerator, self.stop.is_set()):  # it cut a wait for the Hub short
                    return None
                self._save()
            raise

    def _claim_output(self, last_step: int) -> None:
        protect_model(self.output, self.step, last_step, "--init-from")
        if not self.step and (logged := last_logged_step(self.output)) > self.recipe.run.save_every_steps:
            raise MyT5Error(
                f"{self.output} was trained to step {logged}, but its checkpoints are gone; to start again, choose "
                "another --output"
            )
        with self.accelerator.main_process_first():
            claim_run(self.output, "pretraining", self.checkpoints.identity, as_plain(PretrainingRecipe()))
        self.checkpoints.clear_partial()

    def _take_step(self, batch: Batch, started: float, monitor: Monitor, last_step: int) -> None:
        recipe, settings, step = self.recipe, self.recipe.run, self.step + 1
        self.guard.begin_step()
        figures = train_step(self.model, self.optimiser, batch, step, recipe, self.accelerator, own_rows=True)
        self.step, self.seconds = step, self.seconds + time.perf_counter() - started
        self.last_batch, self.data_state = batch, self.feed.state
        self.guard.end_step()
        flops = example_flops(self.config, batch["input_ids"].shape[1], batch["labels"].shape[1])
        monitor.count_step(
            figures.pop("loss"), recipe.batch_size * self.objective.example_length, recipe.batch_size * flops
        )
        if step % settings.log_every_steps == 0 or step == last_step:
            monitor.log_training(step, **figures, bad_records=self.feed.bad_records)
        if step % settings.validate_every_steps == 0 and step < last_step:
            self._validate(monitor)
        if step % settings.save_every_steps == 0:
            self._save()

    def _validate(self, monitor: Monitor) -> dict[str, Any]:
        figures = validate(self.model, self.validation, self.recipe.run.micro_batch_size, self.accelerator)
        figures = self.parent.beside(figures) if self.parent else figures
        if self.validation:
            monitor.log(self.step, {"validation": figures})
            monitor.say(
                f"step {self.step}: validation loss {figures['loss']:.3f} "
                f"({figures['bits_per_utf8_byte']:.3f} bits a UTF-8 byte)"
            )
            if self.parent:
                monitor.say("\n".join(comparison_lines(figures)))
        return figures

    def _save(self) -> None:
        if self.step == self.saved_step:
            return
        model, accelerator = self.model, self.accelerator
        check_sound(model, accelerator, self.step, lambda: first_rows_loss(model, self.last_batch, accelerator))
        self.checkpoints.save(self._state())
        self.saved_step = self.step

    def _state(self) -> dict[str, Any]:
        return {"step": self.step, "seconds": self.seconds, "data": self.data_state, "revision": self.feed.revision}

    def _save_alone(self) -> None:
        """After an error that the other processes know nothing of."""
        accelerator = self.accelerator
        if (
            self.step == self.saved_step
            or self.guard.half_updated
            or accelerator.distributed_type == DistributedType.FSDP
        ):
            return
        self.optimiser.zero_grad()
        self.guard.undo_random_draws()
        if accelerator.num_processes == 1:
            self._save()
            return
        model, alone = accelerator.unwrap_model(self.model, keep_torch_compile=False), Alone(accelerator.device)
        check_sound(model, alone, self.step, lambda: first_rows_loss(model, self.last_batch, alone))
        self.checkpoints.save_alone(self._state(), model, self.optimiser)

    def _finish(self, monitor: Monitor) -> dict[str, Any]:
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
