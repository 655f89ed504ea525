"""The four XTREME-UP metrics, on a scale of 0 to 100.

Each is a function of per-example statistics summed over the examples, which makes the bootstrap cheap."""

import re
import string
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import regex

from myt5_hf.codec.unicode_form import Form, normalised
from myt5_hf.data.tasks import ENTITY_SEPARATOR, Answers
from myt5_hf.errors import MyT5Error, require
from myt5_hf.scoring.intervals import SEED, interval, resampled_sums
from myt5_hf.version import __version__

_ARTICLES = re.compile(r"\b(a|an|the)\b")
_NO_PUNCTUATION = str.maketrans("", "", string.punctuation)
UNSPACED = regex.compile(r"[\p{Han}\p{Hiragana}\p{Katakana}\p{Tibetan}\p{Yi}\p{Line_Break=SA}]")
_NOT_CONTENT = regex.compile(r"[\p{P}\s]")


def _accepted(target: str) -> tuple[str, ...]:
    return target.accepted if isinstance(target, Answers) else (target,)


def target_in_form(target: str, form: Form | None) -> str:
    """A target or prediction in that Unicode form, with all the answers that it accepts."""
    if form and isinstance(target, Answers):
        return Answers.of([normalised(answer, form) for answer in target.accepted])
    return normalised(target, form)


def _nfkc(texts: Sequence[str]) -> list[str]:
    return [Answers.of([unicodedata.normalize("NFKC", one) for one in _accepted(text)]) for text in texts]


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

    def normalised_score(self, predictions: Sequence[str], targets: Sequence[str]) -> float:
        """With both sides in NFKC, as the paper's authors scored. The released maps can write nothing but NFC."""
        return self.score(_nfkc(predictions), _nfkc(targets))

    def report(self, predictions: Sequence[str], targets: Sequence[str], resamples: int = 1000) -> dict[str, Any]:
        """The score with its 95% bootstrap interval and a signature of its settings."""
        table = self.table(predictions, targets)
        beside = {"normalised_score": self.normalised_score(predictions, targets)}
        if self.name == "token_f1" and lacks_spaces(targets):
            warnings.warn(
                "token F1 splits at spaces, and these targets are in a script without them, so a nearly right answer "
                "gets 0; see character_f1",
                stacklevel=2,
            )
            beside["character_f1"] = CHARACTER_F1.normalised_score(predictions, targets)
        return {
            "score": float(self.from_sums(table.sum(axis=0))),
            **beside,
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


def _answer_characters(answer: str) -> Counter[str]:
    return Counter(_NOT_CONTENT.sub("", answer.lower()))


def _best_f1(units: Callable[[str], Counter[str]]) -> Callable[[str, str], tuple[float, int]]:
    def statistics(prediction: str, target: str) -> tuple[float, int]:
        return max(_percent(_overlap(units(prediction), units(answer))) for answer in _accepted(target)) / 100, 1

    return statistics


def lacks_spaces(targets: Sequence[str]) -> bool:
    """A stray name in such a script does not count."""
    return sum(bool(UNSPACED.search(target)) for target in targets) > len(targets) / 10


def _entities(text: str) -> Counter[tuple[str, ...]]:
    pieces = (piece.split(":") for piece in text.split(ENTITY_SEPARATOR))
    return Counter(tuple(map(str.strip, parts)) for parts in pieces if len(parts) == 2)


@cache
def _chrf() -> Any:
    require("sacrebleu")
    from sacrebleu.metrics import CHRF

    return CHRF()


CHARACTER_F1 = Metric("character_f1", _best_f1(_answer_characters), _percent, lambda: "norm:lower,no-punctuation")
METRICS = {
    metric.name: metric
    for metric in (
        Metric("token_f1", _best_f1(_answer_tokens), _percent, lambda: "norm:squad1.1"),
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


def normalisation_note(result: dict[str, Any]) -> str:
    if abs(result["normalised_score"] - result["score"]) < 0.005:
        return ""
    return (
        f"With both sides in NFKC, the normalised score is {result['normalised_score']:.2f}. The official score, "
        f"{result['score']:.2f}, counts the same letter in another Unicode form as wrong."
    )


def averaged_languages(task: str, languages: Iterable[str]) -> list[str]:
    """XTREME-UP's own means leave out its code-switched files."""
    names = list(languages)
    return [name for name in names if not (task in ("ner", "semantic_parsing") and name.endswith("_cs"))] or names
