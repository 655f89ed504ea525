"""The metrics, as percentages: XTREME-UP's four, and those of correction, translation and classification.

Each scores an example once, and keeps some statistics of it. So the bootstrap only has to count
those again, and never scores a text twice. A target may have several references (`Answers`).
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
from myt5_hf.data.tasks import ENTITY_SEPARATOR, METRIC_OF_TASK, Answers
from myt5_hf.errors import MyT5Error, require
from myt5_hf.languages import UNSPACED_SCRIPTS
from myt5_hf.scoring.intervals import SEED, interval, p_value, permutation_p_value, resampled_counts
from myt5_hf.version import __version__

if TYPE_CHECKING:
    from sacrebleu.metrics.base import Metric as SacrebleuMetric

# A character of a script that puts no spaces between words. Tibetan marks only syllables.
UNSPACED = regex.compile(rf"[{UNSPACED_SCRIPTS}\p{{Tibetan}}]")
_ARTICLES = re.compile(r"\b(a|an|the)\b")
_NO_PUNCTUATION = str.maketrans("", "", string.punctuation)
_PUNCTUATION_OR_SPACE = regex.compile(r"[\p{P}\s]")
_TASKS_WITH_CODE_SWITCHING = ("ner", "semantic_parsing")
# Scores are printed with two decimals.
_FEWEST_FOR_BOOTSTRAP = 100
_VISIBLE_DIFFERENCE = 0.005

# The metrics that find words by spaces, and what to take where there are none.
_WITHOUT_SPACES_USE = {"bleu": "chrf", "chrf++": "chrf", "wer": "cer"}

_Unit = TypeVar("_Unit", bound=Hashable)
# Gives a system's score, from how often each example counts.
Scorer = Callable[[NDArray], float]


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
    lower_is_better: bool = False
    library: str | None = None
    """The optional dependency that it needs."""

    def table(self, predictions: Sequence[str], targets: Sequence[str]) -> NDArray:
        """Computes a row of statistics for each example."""
        _check_counts(predictions, targets)
        return np.array(list(map(self.statistics, predictions, targets)), float)

    def scorer(self, predictions: Sequence[str], targets: Sequence[str]) -> Scorer:
        """Scores each example, and returns the function that combines them."""
        table = self.table(predictions, targets)
        return lambda counts: float(self.from_sums(counts @ table))

    def score(self, predictions: Sequence[str], targets: Sequence[str]) -> float:
        """Computes the score of the texts as they are, which is the official one."""
        return self.scorer(predictions, targets)(np.ones(len(targets)))

    def normalised_score(self, predictions: Sequence[str], targets: Sequence[str]) -> float:
        """Computes the score with both sides in NFKC, as the paper's authors did.

        The released inventory can write nothing but NFC, and much gold text is in another form.
        """
        return self.score(_in_nfkc(predictions), _in_nfkc(targets))

    def is_better(self, score: float, than: float) -> bool:
        """Whether one score beats another."""
        return score < than if self.lower_is_better else score > than

    def report(
        self,
        predictions: Sequence[str],
        targets: Sequence[str],
        resamples: int = 1000,
    ) -> dict[str, Any]:
        """Gives both scores, a 95% bootstrap interval, and a signature of the settings."""
        scorer = self.scorer(predictions, targets)
        scores = {
            "score": scorer(np.ones(len(targets))),
            "normalised_score": self.normalised_score(predictions, targets),
        }
        self.warn_if_unsuitable(predictions, targets)
        if self.name == "token_f1" and lacks_spaces(targets):
            scores["character_f1"] = CHARACTER_F1.normalised_score(predictions, targets)
        estimates = [scorer(counts) for counts in resampled_counts(len(targets), resamples)]
        return {
            **scores,
            "interval": interval(estimates),
            "examples": len(targets),
            "metric": self.name,
            "signature": self.signature(targets, resamples),
        }

    def comparison(
        self,
        predictions: Sequence[str],
        others: Sequence[str],
        targets: Sequence[str],
        resamples: int = 1000,
    ) -> dict[str, Any]:
        """Compares two systems by a paired bootstrap, in which both get the same drawn examples.

        If they differ on few examples, the bootstrap is too sure of itself, and a permutation test must agree.
        """
        first = self.scorer(predictions, targets)
        second = self.scorer(others, targets)
        once = np.ones(len(targets))
        difference = first(once) - second(once)
        normalised = self.normalised_score(predictions, targets) - self.normalised_score(others, targets)
        if abs(normalised - difference) >= _VISIBLE_DIFFERENCE:
            warnings.warn(
                f"with all texts in the Unicode form NFKC, the difference is {normalised:+.2f} and not "
                f"{difference:+.2f}; to test that one, convert all the files to NFKC first",
                stacklevel=3,
            )
        resampled = [first(counts) - second(counts) for counts in resampled_counts(len(targets), resamples)]
        chance = p_value(difference, resampled)
        differing = np.flatnonzero([one != other for one, other in zip(predictions, others, strict=True)])
        if len(differing) < _FEWEST_FOR_BOOTSTRAP:
            both = self.scorer([*predictions, *others], [*targets, *targets])
            chance = max(chance, permutation_p_value(both, len(targets), differing, resamples))
        return {
            "against_score": second(once),
            "difference": difference,
            "difference_interval": interval(resampled),
            "p_value": chance,
        }

    def signature(self, targets: Sequence[str], resamples: int = 1000) -> str:
        """Names all that decides the score and its interval, in sacrebleu's style."""
        settings = self.settings()
        counts = {len(accepted_answers(target)) for target in targets}
        # Several answers are part of QA's definition, and no setting.
        if self.library == "sacrebleu" or (counts != {1} and self.name != "token_f1"):
            references = counts.pop() if len(counts) == 1 else "var"
            settings = f"nrefs:{references}|{settings}"
        return f"{self.name}|{settings}|bs:{resamples}|seed:{SEED}|myt5-hf:{__version__}"

    def warn_if_unsuitable(self, predictions: Sequence[str], targets: Sequence[str]) -> None:
        """Warns if the score would mislead on these texts."""
        if self.name == "token_f1":
            advice = "so a nearly right answer gets 0; see character_f1"
            name = "token F1"
        elif self.name in _WITHOUT_SPACES_USE:
            advice = f"so it treats a whole phrase as one word; use --metric {_WITHOUT_SPACES_USE[self.name]}"
            name = self.name
        else:
            return
        if lacks_spaces(targets):
            message = f"{name} splits at spaces, and these targets are in a script without them, {advice}"
            warnings.warn(message, stacklevel=3)


class _MacroF1(Metric):
    """The mean F1 of the labels that occur as a target or as a prediction, as in scikit-learn.

    It keeps no table, as that would need columns for each label, and a model can invent any number.
    """

    def scorer(self, predictions: Sequence[str], targets: Sequence[str]) -> Scorer:
        _check_counts(predictions, targets)
        numbers: dict[str, int] = {}
        gold_labels = map(_gold_label, predictions, targets)
        gold = np.array([numbers.setdefault(label, len(numbers)) for label in gold_labels])
        predicted = np.array([numbers.setdefault(label, len(numbers)) for label in predictions])

        def macro_f1(counts: NDArray) -> float:
            right = np.bincount(gold, counts * (gold == predicted), len(numbers))
            occurrences = np.bincount(gold, counts, len(numbers)) + np.bincount(predicted, counts, len(numbers))
            occurs = occurrences > 0
            return float(100 * np.mean(2 * right[occurs] / occurrences[occurs]))

        return macro_f1

    def warn_if_unsuitable(self, predictions: Sequence[str], targets: Sequence[str]) -> None:
        labels = {label for target in targets for label in accepted_answers(target)}
        if invented := sorted(set(predictions) - labels):
            warnings.warn(
                f"{len(invented):,} of the predicted labels, such as {invented[0]!r}, are in no target; "
                "each counts as a class with an F1 of 0, as in scikit-learn",
                stacklevel=3,
            )


def choose_metric(task: str, name: str | None = None) -> Metric:
    """The metric of that name, or else the task's own. Its library must be installed."""
    if name is None:
        name = METRIC_OF_TASK[task]
    if name not in METRICS:
        raise MyT5Error(f"there is no metric {name!r}; the metrics are {', '.join(METRICS)}")
    metric = METRICS[name]
    if metric.library:
        require(metric.library)
    return metric


def _check_counts(predictions: Sequence[str], targets: Sequence[str]) -> None:
    if len(predictions) != len(targets):
        raise MyT5Error(f"there are {len(predictions)} predictions for {len(targets)} targets")
    if not len(targets):
        raise MyT5Error("there are no examples to score")


def metric_label(name: str) -> str:
    """Names a metric for a reader, and says so if it is an error rate."""
    if METRICS[name].lower_is_better:
        return f"{name}, lower is better"
    return name


def copying_note(metric_name: str, score: float, copy_score: float | None) -> str:
    """Says that a system is no better than leaving its inputs unchanged. It is empty if it is better."""
    if copy_score is None or METRICS[metric_name].is_better(score, copy_score):
        return ""
    note = f"This is no better than copying each input unchanged, which scores {copy_score:.2f}"
    note += "; lower is better." if METRICS[metric_name].lower_is_better else "."
    if metric_name == "chrf":
        note += " chrF ignores spaces; to count them, use --metric cer."
    return note


def normalisation_note(result: dict[str, Any]) -> str:
    """Explains why a result's two scores differ. It is empty if they look the same."""
    if abs(result["normalised_score"] - result["score"]) < _VISIBLE_DIFFERENCE:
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
    """Lists all texts that count as right for a target. A plain text is its only reference."""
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


# The statistics of our own metrics are a numerator and a denominator.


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
    predicted = _entities(prediction)
    fractions = [_f1_fraction(predicted, _entities(answer)) for answer in accepted_answers(target)]
    # No entities on either side is a perfect match, though it adds nothing to the sums.
    return max(fractions, key=lambda fraction: _percent(fraction) if fraction[1] else 100)


def _entities(text: str) -> Counter[tuple[str, str]]:
    """The labels and spans of `PER: Amina $$ LOC: Kano`."""
    entities: Counter[tuple[str, str]] = Counter()
    for piece in text.split(ENTITY_SEPARATOR):
        if piece.count(":") == 1:  # the official scorer drops any other piece
            label, span = piece.split(":")
            entities[label.strip(), span.strip()] += 1
    return entities


def _match_statistics(prediction: str, target: str) -> tuple[int, int]:
    return int(prediction in accepted_answers(target)), 1


def _gold_label(prediction: str, target: str) -> str:
    """Of several right labels, the one that was predicted counts."""
    return prediction if prediction in accepted_answers(target) else target


def _edit_statistics(units: Callable[[str], Sequence[str]], prediction: str, target: str) -> tuple[int, int]:
    """The edit distance to the closest reference, and that reference's length."""
    from rapidfuzz.distance import Levenshtein

    predicted = units(prediction)
    references = map(units, accepted_answers(target))
    fractions = [(Levenshtein.distance(predicted, reference), len(reference)) for reference in references]
    # Of equally close ones the longest counts, so that their order does not matter.
    return min(fractions, key=lambda fraction: (fraction[0], -fraction[1]))


def _error_rate(fraction: NDArray) -> float:
    edits, length = fraction
    return 100 * edits / max(length, 1)  # against empty references, what was written still counts


def _error_rate_metric(name: str, units: Callable[[str], Sequence[str]], settings: str) -> Metric:
    statistics = partial(_edit_statistics, units)
    return Metric(name, statistics, _error_rate, lambda: settings, lower_is_better=True, library="rapidfuzz")


def _sacrebleu_metric(name: str, class_name: str, **options: int) -> Metric:
    """sacrebleu offers its statistics only under private names. A test compares with its public functions."""

    @cache
    def loaded() -> SacrebleuMetric:
        require("sacrebleu")
        import sacrebleu.metrics

        return getattr(sacrebleu.metrics, class_name)(**options)

    def statistics(prediction: str, target: str) -> Sequence[float]:
        references = [[reference] for reference in accepted_answers(target)]
        return loaded()._extract_corpus_statistics([prediction], references)[0]

    def from_sums(sums: NDArray) -> float:
        return loaded()._compute_score_from_stats(sums.tolist()).score

    def settings() -> str:
        statistics("", "")  # sacrebleu gives no signature before it has seen a reference
        _references, _, others = str(loaded().get_signature()).partition("|")
        return others.replace("version:", "sacrebleu:")

    return Metric(name, statistics, from_sums, settings, library="sacrebleu")


CHARACTER_F1 = Metric(
    name="character_f1",
    statistics=partial(_best_f1, _answer_characters),
    from_sums=_percent,
    settings=lambda: "norm:lower,no-punctuation",
)
_ALL_METRICS = (
    Metric("token_f1", partial(_best_f1, _answer_tokens), _percent, lambda: "norm:squad1.1"),
    Metric("span_f1", _span_statistics, _percent, lambda: "avg:micro|case:mixed"),
    Metric("exact_match", _match_statistics, _percent, lambda: "norm:none"),
    _sacrebleu_metric("chrf", "CHRF"),
    _sacrebleu_metric("chrf++", "CHRF", word_order=2),
    _sacrebleu_metric("bleu", "BLEU"),
    _error_rate_metric("cer", str, "unit:code-point|case:mixed|space:yes"),
    _error_rate_metric("wer", str.split, "unit:word|case:mixed"),
    _MacroF1("macro_f1", _match_statistics, _percent, lambda: "labels:targets+predictions|norm:none"),
)
METRICS = {metric.name: metric for metric in _ALL_METRICS}
