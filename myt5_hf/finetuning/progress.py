"""What the user sees while Trainer runs: one progress bar, the expected time, and a line at each validation."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from myt5_hf.diagnostics import logger, progress_bar

if TYPE_CHECKING:
    from tqdm import tqdm

    from myt5_hf.scoring.metrics import Metric

# Parts of Trainer's warnings that ask nothing of our user. `RecipeTrainer` itself finds a moved best
# checkpoint and applies changed `run` settings, and checkpoints are rightly ordered by their number.
_NEEDLESS_WARNINGS = (
    "recorded in the resumed state does not exist anymore",
    "arguments do not match the ones in the `trainer_state.json`",
    "mtime may not be reliable on this filesystem",
)
_TRAINER_LOGGERS = ("transformers.trainer", "transformers.trainer_utils")
# The expected time is shown after this many timed steps, or sooner once they have taken this long.
_TIMED_STEPS = 10
_TIMED_SECONDS = 20


class Progress(TrainerCallback):
    """Takes the place of Trainer's two bars and its printed dictionaries.

    Every figure still goes to the trackers, and to each checkpoint's `trainer_state.json`.
    """

    def __init__(self, metric: Metric) -> None:
        self._metric = metric
        self._bar: tqdm | None = None  # only the main process has one
        self._training_loss: float | None = None  # the latest that no line has shown
        self._step_started = 0.0
        self._step_seconds: list[float] | None = []  # None once the expected time has been told

    def on_train_begin(
        self,
        args: TrainingArguments,
        state: TrainerState,
        control: TrainerControl,
        **_: object,
    ) -> None:
        """Opens the bar, at the step from which the run starts."""
        if not state.is_world_process_zero:
            return
        if state.global_step:
            logger.info("resuming from step %s", f"{state.global_step:,}")
        self._bar = progress_bar(
            description="fine-tuning",
            total=state.max_steps,
            initial=state.global_step,
            unit="step",
            dynamic_ncols=True,
        )

    def on_step_begin(self, *_: object, **__: object) -> None:
        """Starts the step's clock."""
        self._step_started = time.perf_counter()

    def on_step_end(
        self,
        args: TrainingArguments,
        state: TrainerState,
        control: TrainerControl,
        **_: object,
    ) -> None:
        """Moves the bar, and after the first steps says how long the rest will take."""
        if self._bar is None:
            return
        self._bar.update()
        steps_left = state.max_steps - state.global_step
        if self._step_seconds is None or not steps_left:
            return
        self._step_seconds.append(time.perf_counter() - self._step_started)
        timed = self._step_seconds[1:]  # the first step also sets things up
        if len(timed) >= _TIMED_STEPS or sum(timed) >= _TIMED_SECONDS:
            self._step_seconds = None
            logger.info("%s", expected_time_line(sum(timed) / len(timed), steps_left))

    def on_log(self, *_: object, logs: dict[str, float], **__: object) -> None:
        """Shows the training loss beside the bar."""
        if self._bar is not None and "loss" in logs:
            self._training_loss = logs["loss"]
            self._bar.set_postfix_str(f"loss {logs['loss']:.3f}", refresh=False)

    def on_evaluate(
        self,
        args: TrainingArguments,
        state: TrainerState,
        control: TrainerControl,
        metrics: dict[str, float],
        **_: object,
    ) -> None:
        """Logs the validation's loss and score."""
        score = f"{self._metric.name} {metrics['eval_score']:.2f}"
        normalised_score = f"{self._metric.name} {metrics['eval_normalised_score']:.2f}"
        figures = [f"validation loss {metrics['eval_loss']:.3f}", score]
        if normalised_score != score:
            figures.append(f"normalised {normalised_score}")
        # Trainer updates `best_metric` only after this call.
        deciding_score = metrics[f"eval_{args.metric_for_best_model}"]
        if state.best_metric is None or self._metric.is_better(deciding_score, state.best_metric):
            figures.append("best so far")
        self._log_line(state, figures)

    def on_save(
        self,
        args: TrainingArguments,
        state: TrainerState,
        control: TrainerControl,
        **_: object,
    ) -> None:
        """Logs a line at each checkpoint of a run that has no validation."""
        if not args.load_best_model_at_end:
            self._log_line(state, ["checkpoint saved"])

    def close(self) -> None:
        """Ends the bar's line, so that a result or an error starts on its own."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def _log_line(self, state: TrainerState, figures: list[str]) -> None:
        if not state.is_world_process_zero:
            return
        if self._training_loss is not None:
            figures = [f"training loss {self._training_loss:.3f}", *figures]
            self._training_loss = None
        place = f"step {state.global_step:,} (epoch {state.epoch:,.2f})"
        logger.info("%s: %s", place, ", ".join(figures))


def expected_time_line(seconds_per_step: float, steps_left: int) -> str:
    """Says how long the remaining steps will take."""
    seconds = seconds_per_step * steps_left
    if seconds < 120:
        duration = f"{seconds:.0f} seconds"
    elif seconds < 7200:
        duration = f"{seconds / 60:.0f} minutes"
    else:
        duration = f"{seconds / 3600:,.1f} hours"
    return (
        f"expected time: about {duration} for the remaining {steps_left:,} steps, "
        f"at {seconds_per_step:.3g} seconds per step, without validation and saving"
    )


@contextmanager
def without_needless_warnings() -> Iterator[None]:
    """Drops a few of Trainer's warnings for the length of a run, and leaves all others."""
    for name in _TRAINER_LOGGERS:
        logging.getLogger(name).addFilter(_is_needed)
    try:
        yield
    finally:
        for name in _TRAINER_LOGGERS:
            logging.getLogger(name).removeFilter(_is_needed)


def _is_needed(record: logging.LogRecord) -> bool:
    message = record.getMessage()
    return not any(part in message for part in _NEEDLESS_WARNINGS)
