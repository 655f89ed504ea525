"""How much of a task a subword tokenizer cannot read or write.

A subword tokenizer turns each character outside its vocabulary into `<unk>`. The model
cannot see such a character in an input, and can never write it. So even a perfect model
scores below 100, and a comparison with a byte-level model must say so.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import TYPE_CHECKING

from myt5_hf.codec.unicode_form import Form, normalised, output_form
from myt5_hf.data.columns import Example
from myt5_hf.data.tasks import METRIC_OF_TASK
from myt5_hf.scoring.metrics import METRICS, accepted_answers, averaged_languages, target_in_form
from myt5_hf.tokenizer.plain import codec_of, encode_texts

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase


@dataclass(frozen=True)
class UnknownCounts:
    """How many texts hold `<unk>`, and the score that a perfect model would still get."""

    metric: str
    examples: int
    inputs: int
    targets: int
    best_score: float
    best_normalised_score: float
    scored: int
    """How many of the targets the best scores come from."""

    def line(self, split: str = "") -> str:
        """Says the counts and the best score in one line. `split` names the examples."""
        examples = f"{self.examples:,} {split}".strip()
        line = (
            f"<unk> is in {self.inputs:,} inputs and {self.targets:,} targets of {examples} "
            f"examples; the best {self.metric} that remains is {self.best_score:.1f}"
        )
        if self.scored < self.examples:
            line += f", estimated from {self.scored:,} of them"
        return line

    def warn(self, split: str = "") -> None:
        """Warns if any text holds `<unk>`."""
        if self.inputs or self.targets:
            warnings.warn(
                f"this model's tokenizer lacks characters of the data: {self.line(split)}. "
                "A byte-level model, such as MyT5 or ByT5, reads and writes every character",
                stacklevel=1,
            )

    def as_result(self) -> dict[str, float]:
        """Gives the value of the key `unknown_tokens` in a command's results."""
        return {
            "examples": self.examples,
            "inputs": self.inputs,
            "targets": self.targets,
            "best_score": self.best_score,
            "best_normalised_score": self.best_normalised_score,
        }


def count_unknown(
    tokenizer: PreTrainedTokenizerBase,
    task: str,
    examples: Mapping[str, Sequence[Example]],
    form: Form | None = None,
    metric: str | None = None,
) -> UnknownCounts | None:
    """Counts the texts that hold `<unk>`, and scores the targets as the tokenizer writes them.

    `examples` are by language, and `form` is the Unicode form that the model reads. The best
    score is a mean over languages, by `metric` or else the task's own. A byte tokenizer gives None.
    """
    counter = UnknownCounter(tokenizer, task, form, metric=metric)
    for language, found in examples.items():
        counter.add(language, found)
    return counter.counts()


class UnknownCounter:
    """Does the work of `count_unknown` for examples that arrive in chunks.

    It counts all examples. With `most_scored`, the best score comes from only that many of
    each language's first targets, which bounds the time and memory on a large training set.
    """

    def __init__(
        self,
        tokenizer: PreTrainedTokenizerBase,
        task: str,
        form: Form | None = None,
        most_scored: int | None = None,
        metric: str | None = None,
    ) -> None:
        self._tokenizer = tokenizer
        self._task = task
        self._metric = METRICS[metric or METRIC_OF_TASK[task]]
        self._form = form
        self._most_scored = most_scored
        self._examples = 0
        self._inputs = 0
        self._targets = 0
        self._scored_targets: dict[str, list[str]] = {}

    def add(self, language: str, examples: Sequence[Example]) -> None:
        """Counts more examples of a language."""
        if codec_of(self._tokenizer) or not examples:
            return
        targets = [example.target for example in examples]
        self._examples += len(examples)
        self._inputs += self._count([example.input for example in examples])
        self._targets += self._count(targets)
        kept = self._scored_targets.get(language, []) + targets
        self._scored_targets[language] = kept[: self._most_scored]

    def counts(self) -> UnknownCounts | None:
        """Gives the figures so far, or None for a byte tokenizer or no examples."""
        if not self._examples:
            return None
        scores = []
        normalised_scores = []
        for language in averaged_languages(self._task, self._scored_targets):
            originals = self._scored_targets[language]
            targets = [target_in_form(target, output_form(self._form)) for target in originals]
            outputs = [self._best_output(target) for target in targets]
            scores.append(self._metric.score(outputs, targets))
            normalised_scores.append(self._metric.normalised_score(outputs, targets))
        return UnknownCounts(
            metric=self._metric.name,
            examples=self._examples,
            inputs=self._inputs,
            targets=self._targets,
            best_score=fmean(scores),
            best_normalised_score=fmean(normalised_scores),
            scored=sum(map(len, self._scored_targets.values())),
        )

    def _encode(self, texts: Sequence[str]) -> list[list[int]]:
        return encode_texts(self._tokenizer, [normalised(text, self._form) for text in texts])

    def _count(self, texts: Sequence[str]) -> int:
        unknown_id = self._tokenizer.unk_token_id
        return sum(unknown_id in ids for ids in self._encode(texts))

    def _best_output(self, target: str) -> str:
        """What a model that chooses the target's own tokens would write."""
        answers = accepted_answers(target)
        decoded = self._tokenizer.batch_decode(self._encode(answers), skip_special_tokens=True)
        outputs = [normalised(text, output_form(self._form)) for text in decoded]
        if len(outputs) == 1:
            return outputs[0]
        best = min if self._metric.lower_is_better else max
        return best(outputs, key=lambda output: self._metric.score([output], [target]))
