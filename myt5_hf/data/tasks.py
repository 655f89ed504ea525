"""The tasks, their metrics, and the form of their targets and prefixes."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

from myt5_hf.languages import target_code

METRIC_OF_TASK = {
    "qa_in_lang": "token_f1",
    "ner": "span_f1",
    "semantic_parsing": "exact_match",
    "translation": "chrf",
    "pairs": "chrf",
}
PAPER_TASKS = tuple(task for task in METRIC_OF_TASK if task != "pairs")
# Recipes are validated against the names, but a type checker cannot follow a computed `Literal`.
if TYPE_CHECKING:
    TaskName = str
    PaperTaskName = str
else:
    TaskName = Literal[tuple(METRIC_OF_TASK)]
    PaperTaskName = Literal[PAPER_TASKS]

# The language of files that name none.
UNNAMED_LANGUAGE = "default"
# Stands between the entities of a target, as in `PER: Amina $$ LOC: Kano`.
ENTITY_SEPARATOR = " $$ "
# Matches what `translation_prefix` returns.
TRANSLATION_PREFIX = re.compile(r"translate to [^\s:]+: ")


class Answers(str):
    """A target's first reference, or a question's first answer, together with all that count as right."""

    accepted: tuple[str, ...]

    @classmethod
    def of(cls, texts: Sequence[str]) -> "Answers":
        """Makes the target that has these references."""
        answers = cls(texts[0])
        answers.accepted = tuple(texts)
        return answers


def translation_prefix(language: str) -> str:
    """Returns what an input begins with, for a code or a file's name such as `en2de`."""
    if language == UNNAMED_LANGUAGE:
        return ""
    return f"translate to {target_code(language)}: "
