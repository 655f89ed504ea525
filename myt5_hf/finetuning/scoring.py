"""The four XTREME-UP metrics, on a scale of 0 to 100.

Each is a function of per-example statistics summed over the examples, which makes the bootstrap cheap.
"""

import re
import string
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from myt5_hf import __version__
from myt5_hf.errors import MyT5Error, require
from myt5_hf.measures.bootstrap import SEED, interval, resampled_sums

_ARTICLES = re.compile(r"\b(a|an|the)\b")
_NO_PUNCTUATION = str.maketrans("", "", string.punctuation)


@dataclass(frozen=True)
class Metric:
    name: str
    statistics: Callable[[str, str], Sequence[float]]
    """Of a prediction and its target."""
    from_sums: Callable[[Any], float]
    settings: Callable[[], str]

    def table(self, predictions: Sequence[str], targets: Sequence[str]) -> Any:
        if len(predictions) != len(targets):
            raise MyT5Error(f"there are {len(predictions)} predictions for {len(targets)} targets")
        if not len(targets):
            raise MyT5Error("there are no examples to score")
        return np.array(list(map(self.statistics, predictions, targets)), float)

    def score(self, predictions: Sequence[str], targets: Sequence[str]) -> float:
        return float(self.from_sums(self.table(predictions, targets).sum(axis=0)))

    def report(self, predictions: Sequence[str], targets: Sequence[str], resamples: int = 1000) -> dict[str, Any]:
        """The score with its 95% bootstrap interval and a signature of its settings."""
        table = self.table(predictions, targets)
        return {
            "score": float(self.from_sums(table.sum(axis=0))),
            "interval": interval([self.from_sums(sums) for sums in resampled_sums(table, resamples)]),
            "examples": len(targets),
            "metric": self.name,
            "signature": f"{self.name}|{self.settings()}|bs:{resamples}|seed:{SEED}|myt5-hf:{__version__}",
        }


def _overlap(predicted: Counter[Any], wanted: Counter[Any]) -> tuple[int, int]:
    """F1's numerator and denominator."""
    return 2 * (predicted & wanted).total(), predicted.total() + wanted.total()


def _percent(sums: Any) -> float:
    return 100 * sums[0] / sums[1] if sums[1] else 0.0


def _answer_tokens(answer: str) -> Counter[str]:
    return Counter(_ARTICLES.sub(" ", answer.lower().translate(_NO_PUNCTUATION)).split())


def _token_f1(prediction: str, target: str) -> tuple[float, int]:
    return _percent(_overlap(_answer_tokens(prediction), _answer_tokens(target))) / 100, 1


def _entities(text: str) -> Counter[tuple[str, ...]]:
    return Counter(tuple(map(str.strip, piece.split(":"))) for piece in text.split("$$") if piece.count(":") == 1)


@cache
def _chrf() -> Any:
    require("sacrebleu")
    from sacrebleu.metrics import CHRF

    return CHRF()


METRICS = {
    metric.name: metric
    for metric in (
        Metric("token_f1", _token_f1, _percent, lambda: "norm:squad1.1"),
        Metric("span_f1", lambda p, t: _overlap(_entities(p), _entities(t)), _percent, lambda: "avg:micro|case:mixed"),
        Metric("exact_match", lambda p, t: (p == t, 1), _percent, lambda: "norm:none"),
        # sacrebleu offers its per-sentence statistics only under these names; a test holds them to corpus_score.
        Metric(
            "chrf",
            lambda p, t: _chrf()._extract_corpus_statistics([p], [[t]])[0],
            lambda sums: _chrf()._compute_score_from_stats(sums.tolist()).score,
            lambda: str(_chrf().get_signature()).replace("version:", "sacrebleu:"),
        ),
    )
}
