"""The prefixes by which a translation model is told its target language."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from myt5_hf.data.examples import Part, Split
from myt5_hf.data.tasks import UNNAMED_LANGUAGE, target_code, translation_prefix
from myt5_hf.errors import MyT5Error
from myt5_hf.languages import language_in, same_language


def assign_prefixes(split: Split) -> dict[str, str]:
    """Gives each part the prefix of its language, and returns them by language. Data that names none gets none."""
    prefixes = {}
    for part in split.parts:
        language = part.language or (None if part.name == UNNAMED_LANGUAGE else _vouched_name(part))
        if language:
            part.prefix = prefixes[language] = translation_prefix(language)
        elif len(split.parts) > 1:
            _vouched_name(part)
    return prefixes


def _vouched_name(part: Part) -> str:
    """Beside other files a name has to stand for the language, but it must at least be a word."""
    if part.name == UNNAMED_LANGUAGE or any(map(str.isdigit, part.name)):
        raise MyT5Error(
            f"cannot tell the target language of {part.tables[0][0].name}: name the file for it, as in en2de, pass "
            "--target-language, or do without prefixes by --set target_language_prefix=false"
        )
    warnings.warn(f"{part.name} is no language that we know, but is used as one in the prefix", stacklevel=1)
    return part.name


@dataclass(frozen=True)
class TrainedPrefixes:
    by_language: Mapping[str, str] | None
    """Empty for a model trained without any. None if that is unknown, so that any language may be asked for."""
    expected: bool = False

    @classmethod
    def of(cls, record: dict[str, Any], results: dict[str, Any]) -> "TrainedPrefixes":
        """The first release recorded only that there were prefixes; they follow from the names in its results."""
        finetuning = record.get("finetuning", {})
        if "target_language_prefix" not in finetuning:
            return cls(None)
        if not finetuning["target_language_prefix"] or "prefixes" in finetuning:
            return cls(finetuning.get("prefixes", {}), finetuning["target_language_prefix"])
        if results.get("kind") != "finetuning":
            return cls(None, expected=True)
        return cls({name: prefix for name in results["languages"] if (prefix := translation_prefix(name))}, True)

    def find(self, language: str | None) -> str | None:
        """None if the model has several and `language` does not say which."""
        known = self.by_language
        if known is None:
            return translation_prefix(language) if language else None if self.expected else ""
        if len(set(known.values())) < 2 and (not language or not any(map(language_in, known))):
            return next(iter(known.values()), "")
        if not language:
            return None
        code = target_code(language)
        for matches in (str.__eq__, same_language):
            for name, prefix in known.items():
                if name == language or matches(target_code(language_in(name) or name), code):
                    return prefix
        raise MyT5Error(f"this checkpoint was not trained to translate to {language}; it knows {self.listed}")

    @property
    def listed(self) -> str:
        return ", ".join(map(target_code, self.by_language or ()))

    def assign(self, split: Split) -> None:
        if self.by_language is None:
            assign_prefixes(split)
            return
        for part in split.parts:
            prefix = self.find(part.language or (part.label if part.label in self.by_language else None))
            if prefix is None:
                raise MyT5Error(
                    f"cannot tell the target language of {part.tables[0][0].name}; pass --target-language with one of "
                    f"{self.listed}"
                )
            part.prefix = prefix

    def for_texts(self, target_language: str | None) -> Callable[[str], str]:
        """What makes a model's input of a text, which may bring its prefix along."""
        if target_language and self.by_language == {}:
            raise MyT5Error(
                "this checkpoint was fine-tuned without a target-language prefix; leave out --target-language"
            )
        prefix, own = self.find(target_language), tuple((self.by_language or {}).values())

        def prefixed(text: str) -> str:
            if not target_language and text.startswith(own or ("translate to ",)):
                return text
            if prefix is None:
                choices = f" with one of {self.listed}" if own else ""
                warnings.warn(
                    f"this checkpoint expects each input to name a language: pass --target-language{choices}",
                    stacklevel=1,
                )
            return (prefix or "") + text

        return prefixed
