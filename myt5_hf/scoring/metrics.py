"""The four XTREME-UP metrics, on a scale of 0 to 100.

Each is a function of statistics that are computed per example and then summed. So the bootstrap
only has to sum them again, and never scores a text twice.
"""

from __future__ import annotations

import re
import string
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import regex
from numpy.typing import NDArray

from myt5_hf.codec.unicode_form import Form, normalised
from myt5_hf.data.tasks import ENTITY_SEPARATOR, Answers
from myt5_hf.errors import MyT5Error, require
from myt5_hf.languages import UNSPACED_SCRIPTS
from myt5_hf.scoring.intervals import SEED, interval, resampled_sums
from myt5_hf.version import __version__

if TYPE_CHECKING:
    from sacrebleu.metrics import CHRF

# A character of a script that puts no spaces between words. Tibetan marks only syllables.
UNSPACED = regex.compile(rf"[{UNSPACED_SCRIPTS}\p{{Tibetan}}]")
_ARTICLES = re.compile(r"\b(a|an|the)\b")
_NO_PUNCTUATION = str.maketrans("", "", string.punctuation)
_PUNCTUATION_OR_SPACE = regex.compile(r"[\p{P}\s]")
_TASKS_WITH_CODE_SWITCHING = ("ner", "semantic_parsing")

_Unit = TypeVar("_Unit", bound=Hashable)


@dataclass(frozen=True)
class Metric:
    """One way to score predictions against targets. `METRICS` has them all, by name."""

    name: str
    statistics: Callable[[str, str], Sequence[float]]
    """Gives the numbers for one prediction and its target."""
    from_sums: Callable[[NDArray], float]
    """Gives the score from those numbers, summed over the examples."""
    settings: Callable[[], str]
    """Gives the metric's part of the signature."""

    def table(self, predictions: Sequence[str], targets: Sequence[str]) -> NDArray:
        """Computes a row of statistics for each example."""
        if len(predictions) != len(targets):
            raise MyT5Error(f"there are {len(predictions)} predictions for {len(targets)} targets")
        if not len(targets):
            raise MyT5Error("there are no examples to score")
        return np.array(list(map(self.statistics, predictions, targets)), float)

    def score(self, predictions: Sequence[str], targets: Sequence[str]) -> float:
        """Computes the score as XTREME-UP's scorer does."""
        return float(self.from_sums(self.table(predictions, targets).sum(axis=0)))

    def normalised_score(self, predictions: Sequence[str], targets: Sequence[str]) -> float:
        """Computes the score with both sides in NFKC, as the paper's authors did.

        The released inventory can write nothing but NFC, and much gold text is in another form.
        """
        return self.score(_in_nfkc(predictions), _in_nfkc(targets))

    def report(
        self,
        predictions: Sequence[str],
        targets: Sequence[str],
        resamples: int = 1000,
    ) -> dict[str, Any]:
        """Gives both scores, a 95% bootstrap interval, and a signature of the settings."""
        table = self.table(predictions, targets)
        scores = {
            "score": float(self.from_sums(table.sum(axis=0))),
            "normalised_score": self.normalised_score(predictions, targets),
        }
        if self.name == "token_f1" and lacks_spaces(targets):
            warnings.warn(
                "token F1 splits at spaces, and these targets are in a script without them, "
                "so a nearly right answer gets 0; see character_f1",
                stacklevel=2,
            )
            scores["character_f1"] = CHARACTER_F1.normalised_score(predictions, targets)
        estimates = [self.from_sums(sums) for sums in resampled_sums(table, resamples)]
        bootstrap = f"bs:{resamples}|seed:{SEED}"
        return {
            **scores,
            "interval": interval(estimates),
            "examples": len(targets),
            "metric": self.name,
            "signature": f"{self.name}|{self.settings()}|{bootstrap}|myt5-hf:{__version__}",
        }


def normalisation_note(result: dict[str, Any]) -> str:
    """Explains why a result's two scores differ. It is empty if they look the same."""
    if abs(result["normalised_score"] - result["score"]) < 0.005:
        return ""
    return (
        f"With both sides in NFKC, the normalised score is {result['normalised_score']:.2f}. "
        f"The official score, {result['score']:.2f}, "
        "counts the same letter in another Unicode form as wrong."
    )


def averaged_languages(task: str, languages: Iterable[str]) -> list[str]:
    """Lists the languages that count in a task's mean.

    XTREME-UP leaves its code-switched files out. They count here only if there is nothing else.
    """
    names = list(languages)
    if task not in _TASKS_WITH_CODE_SWITCHING:
        return names
    return [name for name in names if not name.endswith("_cs")] or names


def lacks_spaces(targets: Sequence[str]) -> bool:
    """Tells whether the targets are in a script without spaces. A stray name does not count."""
    unspaced = sum(1 for target in targets if UNSPACED.search(target))
    return unspaced > len(targets) / 10


def accepted_answers(target: str) -> tuple[str, ...]:
    """Lists all texts that count as right for a target. Only a question can have several."""
    if isinstance(target, Answers):
        return target.accepted
    return (target,)


def target_in_form(target: str, form: Form | None) -> str:
    """Converts a target or prediction to a Unicode form, with all the answers that it accepts."""
    if form and isinstance(target, Answers):
        return Answers.of([normalised(answer, form) for answer in target.accepted])
    return normalised(target, form)


def _in_nfkc(texts: Sequence[str]) -> list[str]:
    converted: list[str] = []
    for text in texts:
        answers = [unicodedata.normalize("NFKC", answer) for answer in accepted_answers(text)]
        converted.append(Answers.of(answers))
    return converted


# The statistics of all metrics but chrF are a numerator and a denominator.


def _percent(fraction: NDArray | Sequence[float]) -> float:
    numerator, denominator = fraction
    if not denominator:
        return 0.0
    return 100 * numerator / denominator


def _f1_fraction(predicted: Counter[_Unit], wanted: Counter[_Unit]) -> tuple[int, int]:
    shared = (predicted & wanted).total()
    return 2 * shared, predicted.total() + wanted.total()


def _best_f1(units: Callable[[str], Counter[str]], prediction: str, target: str) -> tuple[float, int]:
    """The F1 against the closest accepted answer, over 1, so that the sums give a mean."""
    predicted = units(prediction)
    fractions = (_f1_fraction(predicted, units(answer)) for answer in accepted_answers(target))
    return max(map(_percent, fractions)) / 100, 1


def _answer_tokens(answer: str) -> Counter[str]:
    """The words of an answer, as SQuAD 1.1 normalises them."""
    bare = answer.lower().translate(_NO_PUNCTUATION)
    return Counter(_ARTICLES.sub(" ", bare).split())


def _answer_characters(answer: str) -> Counter[str]:
    return Counter(_PUNCTUATION_OR_SPACE.sub("", answer.lower()))


def _span_statistics(prediction: str, target: str) -> tuple[int, int]:
    return _f1_fraction(_entities(prediction), _entities(target))


def _entities(text: str) -> Counter[tuple[str, str]]:
    """The labels and spans of `PER: Amina $$ LOC: Kano`."""
    entities: Counter[tuple[str, str]] = Counter()
    for piece in text.split(ENTITY_SEPARATOR):
        if piece.count(":") == 1:  # the official scorer drops any other piece
            label, span = piece.split(":")
            entities[label.strip(), span.strip()] += 1
    return entities


def _match_statistics(prediction: str, target: str) -> tuple[int, int]:
    return int(prediction == target), 1


# sacrebleu offers its statistics only under private names. A test compares with `corpus_chrf`.


@cache
def _chrf() -> CHRF:
    require("sacrebleu")
    from sacrebleu.metrics import CHRF

    return CHRF()


def _chrf_statistics(prediction: str, target: str) -> Sequence[float]:
    return _chrf()._extract_corpus_statistics([prediction], [[target]])[0]


def _chrf_from_sums(sums: NDArray) -> float:
    return _chrf()._compute_score_from_stats(sums.tolist()).score


def _chrf_settings() -> str:
    return str(_chrf().get_signature()).replace("version:", "sacrebleu:")


CHARACTER_F1 = Metric(
    name="character_f1",
    statistics=partial(_best_f1, _answer_characters),
    from_sums=_percent,
    settings=lambda: "norm:lower,no-punctuation",
)
_XTREME_UP_METRICS = (
    Metric("token_f1", partial(_best_f1, _answer_tokens), _percent, lambda: "norm:squad1.1"),
    Metric("span_f1", _span_statistics, _percent, lambda: "avg:micro|case:mixed"),
    Metric("exact_match", _match_statistics, _percent, lambda: "norm:none"),
    Metric("chrf", _chrf_statistics, _chrf_from_sums, _chrf_settings),
)
METRICS = {metric.name: metric for metric in _XTREME_UP_METRICS}
