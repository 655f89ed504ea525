"""Finds what must stand before an input, and before each of its pieces if it is cut."""

import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from myt5_hf.compat.releases import lacks_its_prefixes
from myt5_hf.data.prefixes import TrainedPrefixes
from myt5_hf.data.tasks import TRANSLATION_PREFIX
from myt5_hf.errors import MyT5Error
from myt5_hf.files.records import RESULTS_FILE, read_json
from myt5_hf.model.checkpoint import Checkpoint, local_file_of, read_record

# T5's usual instructions. Other models may take the same words as text, so they get only a warning.
_INSTRUCTION = re.compile(r"(translate \w+ to \w+|summarize): ", re.IGNORECASE)


def trained_prefixes(model: Any) -> TrainedPrefixes:
    """The prefixes that a `Checkpoint` or a loaded model was trained with."""
    record = read_record(model.config)
    results = None
    if lacks_its_prefixes(record):
        results = model.file(RESULTS_FILE) if isinstance(model, Checkpoint) else local_file_of(model, RESULTS_FILE)
    return TrainedPrefixes.of(record, read_json(results) if results else {})


def language_prefixer(model: Any, target_language: str | None, given: object = None) -> Callable[[str], str]:
    """A function that gives an input the model's language prefix, unless it or the `given` prefix has one."""
    trained = trained_prefixes(model)
    if not target_language and isinstance(given, str) and InputPrefixes(model.config, "").split(given)[0]:
        return str
    prefixed = trained.for_texts(target_language)
    if target_language:
        warn_of_untrained_prefix(trained, prefixed(""))
    return prefixed


def warn_of_untrained_prefix(trained: TrainedPrefixes, prefix: str) -> None:
    """Warns if inputs get a target-language prefix, and nothing says that the model knows any."""
    if prefix and trained.by_language is None and not trained.expected:
        warnings.warn(
            f"this checkpoint records no target-language prefixes, so it may ignore the {prefix!r} that is put before "
            "each input. If it was trained with other words, such as T5's 'translate English to German: ', write "
            "those words in the inputs, without --target-language (to evaluate, use --task pairs)",
            stacklevel=1,
        )


class InputPrefixes:
    """The language prefixes that a model knows, and the one that the user has `given` as a setting."""

    def __init__(self, config: object, given: str) -> None:
        self._trained = TrainedPrefixes.of(read_record(config), {}).by_language
        self._given = given

    def split(self, text: str) -> tuple[str, str]:
        """The whole prefix and the rest of the text. A language's prefix comes before the given one."""
        own = self._language_prefix(text)
        if own and self._language_prefix(self._given):
            raise MyT5Error(f"an input has the prefix {own!r} already, so it cannot get {self._given!r} too")
        return own + self._given, text[len(own) :]

    def add_to(self, text: str) -> str:
        """The text with the given prefix. What is not a text is left for the tokenizer to refuse."""
        if not self._given or not isinstance(text, str):
            return text
        return "".join(self.split(text))

    def removed_from(self, text: str) -> str:
        """A text that has both prefixes, without them."""
        own = self._language_prefix(text)
        if own and self._given.startswith(own):
            own = ""
        return text.removeprefix(own).removeprefix(self._given)

    def blanks_among(self, texts: Sequence[str]) -> dict[int, str]:
        """By index, the texts that have only spaces after their language's prefix, if they have one."""
        rests = {index: text.removeprefix(self._language_prefix(text)) for index, text in enumerate(texts)}
        return {index: rest for index, rest in rests.items() if not rest.strip()}

    def _language_prefix(self, text: str) -> str:
        if self._trained == {}:  # the model was trained without any
            return ""
        known = [prefix for prefix in (self._trained or {}).values() if text.startswith(prefix)]
        if known:
            return max(known, key=len)
        match = TRANSLATION_PREFIX.match(text)
        return match[0] if match else ""


def warn_of_instruction(text: str) -> None:
    """Warns if a text that is cut begins with an instruction, which its later pieces would lack."""
    if match := _INSTRUCTION.match(text):
        message = f"only an input's first piece gets its {match[0]!r}; to give that to each, pass it as --prefix"
        warnings.warn(message, stacklevel=1)
