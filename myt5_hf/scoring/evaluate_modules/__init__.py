"""Our metrics as `evaluate` modules, which load without the network."""

from pathlib import Path
from typing import Any

from myt5_hf.data.tasks import METRIC_OF_TASK
from myt5_hf.errors import MyT5Error, require
from myt5_hf.scoring.metrics import METRICS


def metric_path(name: str) -> str:
    """What to give `evaluate.load` for a metric, or for a task's metric."""
    metric = METRIC_OF_TASK.get(name, name)
    if metric not in METRICS:
        raise MyT5Error(f"there is no metric or task {name!r}; choose from {', '.join([*METRICS, *METRIC_OF_TASK])}")
    return str(Path(__file__).parent / metric)


def load_metric(name: str, **kwargs: Any) -> Any:
    """`compute(predictions=..., references=...)` gives `{"score": ...}`, the official scorer's value."""
    require("evaluate")
    import evaluate

    return evaluate.load(metric_path(name), **kwargs)


class TextMetric:
    """What the four modules under `metrics/` share."""

    metric_name: str

    def _info(self) -> Any:
        import datasets
        import evaluate

        return evaluate.MetricInfo(
            description=f"{self.metric_name} as XTREME-UP (Ruder et al., 2023) scores it, from 0 to 100.",
            citation="https://arxiv.org/abs/2305.11938",
            inputs_description="predictions and references: lists of strings of equal length.",
            features=datasets.Features({key: datasets.Value("string") for key in ("predictions", "references")}),
        )

    def _compute(self, predictions: list[str], references: list[str]) -> dict[str, float]:
        return {"score": METRICS[self.metric_name].score(predictions, references)}
