"""Shows whether to trust a model's probabilities: are its surest outputs better, and as often right as it says?"""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import NamedTuple

from myt5_hf.files.records import Record
from myt5_hf.scoring.metrics import Metric, accepted_answers

_SUREST_PERCENTAGES = (50, 80, 90, 100)
_BINS = 10


class Judged(NamedTuple):
    """One output, and what it should have been."""

    log_probability: float
    prediction: str
    target: str

    @property
    def is_right(self) -> bool:
        """Whether it equals a reference, as that is what its probability is about."""
        return self.prediction in accepted_answers(self.target)


def confidence(metric: Metric, by_language: Mapping[str, Sequence[Judged]]) -> Record:
    """The scores of the surest outputs, as means over languages, and the calibration of all outputs together."""
    ranked = [sorted(outputs, key=lambda output: -output.log_probability) for outputs in by_language.values()]
    surest = [
        {"percentage": percentage, "score": fmean(_score(metric, outputs, percentage) for outputs in ranked)}
        for percentage in _SUREST_PERCENTAGES
    ]
    outputs = [output for language in ranked for output in language]
    bins: dict[int, list[Judged]] = {}
    for output in outputs:
        bins.setdefault(min(int(_BINS * math.exp(output.log_probability)), _BINS - 1), []).append(output)
    return {"surest": surest, **_accuracy(outputs), "bins": [_accuracy(bins[index]) for index in sorted(bins)]}


def _score(metric: Metric, ranked: Sequence[Judged], percentage: int) -> float:
    _, predictions, targets = zip(*ranked[: math.ceil(len(ranked) * percentage / 100)], strict=True)
    return metric.score(predictions, targets)


def _accuracy(outputs: Sequence[Judged]) -> Record:
    return {
        "examples": len(outputs),
        "stated": 100 * fmean(math.exp(output.log_probability) for output in outputs),
        "observed": 100 * fmean(output.is_right for output in outputs),
    }
