"""Our metrics as modules of the `evaluate` library, which load without the network.

Start with `load_metric`. `evaluate.load` wants a folder with one script for each metric.
"""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from myt5_hf.data.tasks import METRIC_OF_TASK, Answers
from myt5_hf.errors import MyT5Error, require
from myt5_hf.scoring.metrics import METRICS

if TYPE_CHECKING:
    from evaluate import EvaluationModule, MetricInfo


def load_metric(name: str, **kwargs: object) -> EvaluationModule:
    """Loads a metric, or a task's metric. `kwargs` go to `evaluate.load`.

    Its `compute(predictions=..., references=...)` gives `{"score": ...}`, the official value.
    Each prediction's reference is a text, or a list of texts.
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
    return str(Path(__file__).parent / metric.replace("++", "_plus_plus"))


class TextMetric:
    """What the scripts in this package's folders share."""

    metric_name: str

    def _info(self) -> MetricInfo:
        import datasets
        import evaluate

        text = datasets.Value("string")
        return evaluate.MetricInfo(
            description=f"{self.metric_name} as a percentage, as `myt5 score` gives it.",
            citation="https://arxiv.org/abs/2305.11938",
            inputs_description="predictions: texts. references: a text or a list of texts for each.",
            features=datasets.Features({"predictions": text, "references": datasets.List(text)}),
        )

    # `evaluate` stores one type of reference, so a single text becomes a list of one.

    def add_batch(
        self,
        *,
        predictions: Iterable[str] | None = None,
        references: Iterable[str | Iterable[str]] = (),
    ) -> None:
        """Adds predictions and their references."""
        lists = [_as_list(reference) for reference in references]
        super().add_batch(predictions=predictions, references=lists)  # type: ignore[misc]

    def add(self, **example: Any) -> None:
        """Adds one prediction and its references. `evaluate` takes each name in the singular or the plural."""
        for name in example.keys() & {"reference", "references"}:
            example[name] = _as_list(example[name])
        super().add(**example)  # type: ignore[misc]

    def _compute(self, predictions: list[str], references: list[list[str]]) -> dict[str, float]:
        targets = [Answers.of(texts) for texts in references]
        return {"score": METRICS[self.metric_name].score(predictions, targets)}


def _as_list(reference: str | Iterable[str]) -> list[str]:
    if isinstance(reference, str):
        return [reference]
    texts = list(reference)
    if not texts or not all(isinstance(text, str) for text in texts):
        raise MyT5Error(f"a reference must be a text, or a list of at least one text, not {texts!r}")
    return texts
