"""The pretraining loop."""

import signal
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from accelerate import Accelerator
from accelerate.utils import set_seed

from myt5_hf.errors import MyT5Error, require
from myt5_hf.hub.finished_runs import check_output, save_trained
from myt5_hf.inputs.recipes import as_plain, without_paths
from myt5_hf.inputs.results import result_header
from myt5_hf.model.config import tokenizer_for
from myt5_hf.model.optimisers import OPTIMISERS
from myt5_hf.model.pairing import update_record
from myt5_hf.model.runtime import FP16_WARNING, peak_memory_mb
from myt5_hf.pretraining.batches import Batches
from myt5_hf.pretraining.checkpoints import Checkpoints
from myt5_hf.pretraining.monitor import Monitor
from myt5_hf.pretraining.objectives import SpanCorruption
from myt5_hf.pretraining.recipe import PretrainingRecipe
from myt5_hf.pretraining.starting_point import choose_codec, starting_model
from myt5_hf.pretraining.steps import NonFiniteLossError, train_step, validate


def pretrain(
    recipe: PretrainingRecipe, output: Path, resume: bool = False, max_steps: int | None = None
) -> dict[str, Any]:
    """Trains to `recipe.steps`, or stops early at `max_steps` on the same schedule, and returns the results.

    After SIGTERM or Ctrl-C it saves a checkpoint and returns with `interrupted` set.
    """
    if max_steps and max_steps > recipe.steps:
        warnings.warn(f"the recipe ends at step {recipe.steps}; for more, pass --set steps={max_steps}", stacklevel=1)
    with _stop_requests() as stop:
        run = _Run(recipe, output, resume)
        return run.train(min(max_steps or recipe.steps, recipe.steps), stop)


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
    accelerator = Accelerator(
        cpu=not torch.accelerator.is_available(),  # unless told, Accelerate leaves CPU processes unconnected
        mixed_precision="no" if settings.precision == "fp32" else settings.precision,
        dynamo_backend="inductor" if settings.compile else None,
        log_with=settings.trackers or None,
        project_dir=str(output),
    )
    if recipe.batch_size % accelerator.num_processes:
        raise MyT5Error(f"batch_size {recipe.batch_size} does not divide among {accelerator.num_processes} processes")
    return accelerator


class _Run:
    def __init__(self, recipe: PretrainingRecipe, output: Path, resume: bool) -> None:
        self.recipe, self.output = recipe, output
        self.accelerator = accelerator = _accelerator(recipe, output)
        check_output(output, resume)
        accelerator.wait_for_everyone()
        self.codec = choose_codec(recipe)
        self.batches = Batches(recipe, self.codec)
        self.validation = self.batches.validation()

        set_seed(recipe.seed)
        model = starting_model(recipe, self.codec)
        update_record(model.config, objective=recipe.objective.kind)
        if isinstance(self.batches.objective, SpanCorruption):
            update_record(model.config, sentinels=self.batches.objective.sentinel_kind)
        settings = recipe.optimiser
        optimiser = OPTIMISERS[settings.kind](model.parameters(), settings.learning_rate, settings.weight_decay)
        self.model, self.optimiser = accelerator.prepare(model, optimiser)
        set_seed(recipe.seed, device_specific=True)  # for dropout

        self.checkpoints = Checkpoints(output, accelerator, self._identity(), recipe.run.keep_checkpoints)
        self.step, self.seconds = 0, 0.0
        if state := self.checkpoints.restore():
            self.step, self.seconds = state["step"], state["seconds"]
            self.batches.restore(state["data"])
        self.saved_step = self.step

    def _identity(self) -> dict[str, Any]:
        """Data and inventory count by their content, so that they can be moved."""
        settings = as_plain(self.recipe)
        del settings["run"], settings["byte_maps"], settings["data"]["path"], settings["data"]["skip_bad_records"]
        return settings | {"inventory": self.codec.maps.fingerprint, "corpus": self.batches.identity()}

    def train(self, last_step: int, stop: threading.Event) -> dict[str, Any]:
        self.checkpoints.folder.mkdir(parents=True, exist_ok=True)  # marks the output as a run, however soon it dies
        monitor = Monitor(self.output, self.accelerator, self.step, last_step)
        try:
            while self.step < last_step:
                if self.accelerator.reduce(torch.tensor(float(stop.is_set()), device=self.accelerator.device), "sum"):
                    self._save()
                    monitor.say(f"Stopped after step {self.step}; go on with --resume.")
                    return {"steps": self.step, "interrupted": True}
                self._take_step(monitor, last_step)
            self._save()
            return self._finish(monitor)
        except NonFiniteLossError as error:
            kept = self.checkpoints.saved()
            raise MyT5Error(
                f"{error}; " + (f"the last good checkpoint is {kept[-1]}" if kept else "nothing was saved")
            ) from None
        finally:
            monitor.close()

    def _take_step(self, monitor: Monitor, last_step: int) -> None:
        settings, step, started = self.recipe.run, self.step + 1, time.perf_counter()
        batch = self.batches.next(step)
        figures = train_step(self.model, self.optimiser, batch, step, self.recipe, self.accelerator)
        self.step, self.seconds = step, self.seconds + time.perf_counter() - started
        monitor.count_step(figures.pop("loss"), self.recipe.batch_size * self.batches.objective.example_length)
        if step % settings.log_every_steps == 0 or step == last_step:
            monitor.log_training(step, **figures, bad_records=self.batches.bad_records)
        if step % settings.validate_every_steps == 0 and step < last_step:
            self._validate(monitor)
        if step % settings.save_every_steps == 0:
            self._save()

    def _validate(self, monitor: Monitor) -> dict[str, Any]:
        figures = validate(self.model, self.validation, self.recipe.run.micro_batch_size, self.accelerator)
        if self.validation:
            monitor.log(self.step, {"validation": figures})
            monitor.say(
                f"step {self.step}: validation loss {figures['loss']:.3f} "
                f"({figures['bits_per_utf8_byte']:.3f} bits a UTF-8 byte)"
            )
        return figures

    def _save(self) -> None:
        if self.step == self.saved_step:
            return
        # An update can overflow the weights although its loss was finite; such weights must not push good ones out.
        if not all(bool(parameter.isfinite().all()) for parameter in self.model.parameters()):
            raise NonFiniteLossError(f"the weights are not finite after step {self.step}")
        self.checkpoints.save({"step": self.step, "seconds": self.seconds, "data": self.batches.state()})
        self.saved_step = self.step

    def _finish(self, monitor: Monitor) -> dict[str, Any]:
        results = {
            **result_header("pretraining"),
            "steps": self.step,
            "training_seconds": self.seconds,
            "peak_memory_mb": peak_memory_mb(self.accelerator.device),
            "bad_records": self.batches.bad_records,
            "languages": list(self.batches.streams),
            "validation": self._validate(monitor),
            "recipe": without_paths(as_plain(self.recipe)),
        }
        save_trained(self.accelerator, self.model, tokenizer_for(self.codec), results, self.output)
        return results
