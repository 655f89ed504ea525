"""Makes each input's restriction from the settings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import regex

from myt5_hf.codec.unicode_form import normalised
from myt5_hf.data.columns import CONTEXT_MARK, NO_ANSWER
from myt5_hf.decoding.choices import Choices
from myt5_hf.decoding.restrictions.rules import ChangedText, Entities, OneOf, PartOf, Span, TextRule
from myt5_hf.decoding.restrictions.tokens import Restriction, SubwordPosition, byte_restriction
from myt5_hf.decoding.restrictions.trie import Node
from myt5_hf.decoding.settings import CutText, GenerationSettings
from myt5_hf.errors import MyT5Error
from myt5_hf.tokenizer.plain import codec_of, encode_inputs

if TYPE_CHECKING:
    from myt5_hf.decoding.settings import Tokenizer


class Piece(str):
    """A piece of a longer text. Its `protected` spans were found in that, and may reach beyond the piece."""

    protected: Sequence[Span] = ()


def protected_spans(text: str, settings: GenerationSettings) -> list[Span]:
    """Where the patterns of `protect` match a text that is in the settings' Unicode form."""
    patterns = [normalised(pattern, settings.form) for pattern in settings.protect]
    return [found.span() for pattern in patterns for found in regex.finditer(pattern, text) if found[0]]


class Restrictor:
    """Makes restrictions for one tokenizer and one set of settings. `finetuning` is what the model records of that."""

    def __init__(self, tokenizer: Tokenizer, settings: GenerationSettings, finetuning: Mapping[str, Any]) -> None:
        self._tokenizer = tokenizer
        self._settings = settings
        self._codec = codec_of(tokenizer)
        self._choices = cast(Choices | None, settings.choices)
        self._task = finetuning.get("task", "pairs")
        self._labels = [normalised(label, settings.form) for label in self._choices or finetuning.get("labels", ())]
        if not self._codec and (settings.only_change or settings.from_input):
            raise MyT5Error("--only-change and --from-input need a MyT5 or ByT5 model; subword models take --choices")
        if settings.from_input:
            self._check_task()
        else:
            self._labels = []

    def _check_task(self) -> None:
        if self._task in ("translation", "semantic_parsing"):
            raise MyT5Error(f"--from-input is for answers and entities, and this model's task is {self._task}")
        if self._task == "ner" and not self._labels:
            raise MyT5Error("this checkpoint does not record its entities' labels; list them with --choices")
        if self._task != "ner" and self._choices:
            raise MyT5Error("give --from-input or --choices; only for entities do the choices serve as their labels")

    def restriction(self, text: str, protected: Sequence[Span] | None = None) -> Restriction:
        """The restriction for an input without its prefix."""
        if not self._codec:
            trie, by_ids = self._subword_choices()
            return Restriction(lambda: SubwordPosition(trie), max(map(len, by_ids)), self._tokenizer.eos_token_id)
        return byte_restriction(self._rule(normalised(text, self._settings.form), protected), self._codec)

    def as_listed(self, text: str, ids: Sequence[int]) -> str:
        """A choice as the list spells it. A subword model may lack its characters."""
        if not self._choices or self._settings.from_input or isinstance(text, CutText):
            return text
        if self._codec:
            return self._choices.as_listed(text)
        return self._subword_choices()[1].get((*ids, self._tokenizer.eos_token_id), text)

    def _rule(self, text: str, protected: Sequence[Span] | None) -> TextRule:
        settings = self._settings
        if settings.only_change:
            return ChangedText(
                text, settings.only_change, protected_spans(text, settings) if protected is None else protected
            )
        if not settings.from_input:
            return self._listed_texts()
        if self._task == "ner":
            return Entities(text, self._labels)
        if self._task == "qa_in_lang":
            return PartOf(text.partition(CONTEXT_MARK)[2] or text, NO_ANSWER)
        return PartOf(text)

    def _listed_texts(self) -> OneOf:
        assert self._choices
        form = self._settings.form
        if form not in self._choices.prepared:
            texts = sorted({normalised(text, form) for text in self._choices}) if form else self._choices.texts
            self._choices.prepared[form] = OneOf(texts)
        return cast(OneOf, self._choices.prepared[form])

    def _subword_choices(self) -> tuple[Node, dict[tuple[int, ...], str]]:
        assert self._choices
        key = (self._tokenizer, self._settings.form)
        if key not in self._choices.prepared:
            by_ids: dict[tuple[int, ...], str] = {}
            encoded = encode_inputs(self._tokenizer, self._choices.texts, self._settings.form)
            for text, ids in zip(self._choices, encoded, strict=True):
                if (other := by_ids.setdefault(tuple(ids), text)) != text:
                    raise MyT5Error(f"this tokenizer cannot tell the choices {other!r} and {text!r} apart")
            self._choices.prepared[key] = (Node(sorted(by_ids)), by_ids)
        return cast(tuple[Node, dict[tuple[int, ...], str]], self._choices.prepared[key])
