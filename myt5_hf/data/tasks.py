"""The tasks, and the names that languages go by in them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

from myt5_hf.languages import iso_code, language_pair

METRIC_OF_TASK = {
    "qa_in_lang": "token_f1",
    "ner": "span_f1",
    "semantic_parsing": "exact_match",
    "translation": "chrf",
    "pairs": "chrf",
}
PAPER_TASKS = tuple(task for task in METRIC_OF_TASK if task != "pairs")
if TYPE_CHECKING:
    TaskName = str
    PaperTaskName = str
else:
    TaskName, PaperTaskName = Literal[tuple(METRIC_OF_TASK)], Literal[PAPER_TASKS]
# The language of files that name none.
UNNAMED_LANGUAGE = "default"


def target_code(language: str) -> str:
    """`de`, of `de`, `en2de` or `en-de`."""
    pair = None if iso_code(language) else language_pair(language)
    return pair[1] if pair else language.rpartition("2")[2]


def translation_prefix(language: str) -> str:
    """`language` is a code, or a file's name such as `en2de`."""
    return "" if language == UNNAMED_LANGUAGE else f"translate to {language.rpartition('2')[2]}: "


ENTITY_SEPARATOR = " $$ "


class Answers(str):
    """A question's first answer, which is its target, and all those that count as right."""

    accepted: tuple[str, ...]

    @classmethod
    def of(cls, texts: Sequence[str]) -> "Answers":
        answers = cls(texts[0])
        answers.accepted = tuple(texts)
        return answers
