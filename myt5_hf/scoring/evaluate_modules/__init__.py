"""Our metrics as modules of the `evaluate` library, which load without the network.

Start with `load_metric`. `evaluate.load` wants a folder with one script for each metric.
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from myt5_hf.data.tasks import METRIC_OF_TASK
from myt5_hf.errors import MyT5Error, require
from myt5_hf.scoring.metrics import METRICS

if TYPE_CHECKING:
    from evaluate import EvaluationModule, MetricInfo


def load_metric(name: str, **kwargs: object) -> EvaluationModule:
    """Loads a metric, or a task's metric. `kwargs` go to `evaluate.load`.

    Its `compute(predictions=..., references=...)` gives `{"score": ...}`, the official value.
    """
    require("evaluate")
    import evaluate

    return evaluate.load(metric_path(name), **kwargs)


def metric_path(name: str) -> str:
    """Gives the path that `evaluate.load` takes for a metric, or for a task's metric."""
    metric = METRIC_OF_TASK.get(name, name)
    if metric not in METRICS:
        choices = ", ".join([*METRICS, *METRIC_OF_TASK])
        raise MyT5Error(f"there is no metric or task {name!r}; choose from {choices}")
    return str(Path(__file__).parent / metric)


class TextMetric:
    """What the four scripts in this package's folders share."""

    metric_name: str

    def _info(self) -> MetricInfo:
        import datasets
        import evaluate

        text = datasets.Value("string")
        return evaluate.MetricInfo(
            description=f"{self.metric_name} as XTREME-UP (Ruder et al., 2023) scores it, from 0 to 100.",
            citation="https://arxiv.org/abs/2305.11938",
            inputs_description="predictions and references: lists of strings of equal length.",
            features=datasets.Features({"predictions": text, "references": text}),
        )

    def _compute(self, predictions: list[str], references: list[str]) -> dict[str, float]:
        return {"score": METRICS[self.metric_name].score(predictions, references)}
