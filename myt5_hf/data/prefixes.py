"""The prefixes by which a model is told a language.

Translation's name the target language, as in `translate to de: `. Those of `--language-prefix` serve
any task, and are only the example's language, as in `kor: `.
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from myt5_hf.compat.path_rules import prefixes_in_results
from myt5_hf.compat.releases import lacks_its_prefixes
from myt5_hf.data.examples import Part, Split
from myt5_hf.data.file_names import parse_name
from myt5_hf.data.tasks import TRANSLATION_PREFIX, UNNAMED_LANGUAGE, translation_prefix
from myt5_hf.errors import MyT5Error
from myt5_hf.files.records import Record
from myt5_hf.languages import language_in, same_language, target_code

_NO_TARGET_LANGUAGE = (
    "cannot tell the target language of {}: put it in the file name, as in en2de, pass --target-language, or turn "
    "prefixes off with --set target_language_prefix=false"
)
_NO_LANGUAGE = (
    "--language-prefix needs each example's language, and {} names none: put it in the file name, as in "
    "kor_train.tsv, or pass --target-language"
)


def assign_prefixes(split: Split) -> dict[str, str]:
    """Gives each part the prefix of its language, and returns the prefixes by language.

    Data that is all one part, and names no language, gets none.
    """
    prefixes = {}
    for part in split.parts:
        if part.doubt:
            warnings.warn(f"{part.source}: {part.doubt}", stacklevel=1)
        if not part.language and part.name == UNNAMED_LANGUAGE and len(split.parts) == 1:
            continue
        language = part.language or _name_as_language(part)
        part.prefix = split.rules.prefix(language)
        prefixes[language] = part.prefix
    return prefixes


def assign_language_prefixes(split: Split) -> dict[str, str]:
    """Gives each part the short prefix of its language, and returns the prefixes by language."""
    prefixes = {}
    for part in split.parts:
        if part.doubt:
            warnings.warn(f"{part.source}: {part.doubt}", stacklevel=1)
        language = part.language or _name_as_language(part, _NO_LANGUAGE)
        part.prefix = f"{language}: "
        prefixes[language] = part.prefix
    return prefixes


def _name_as_language(part: Part, problem: str = _NO_TARGET_LANGUAGE) -> str:
    """Beside other files a name has to stand for the language, but it must at least be a word."""
    if part.name == UNNAMED_LANGUAGE or any(map(str.isdigit, part.name)):
        raise MyT5Error(problem.format(part.source))
    message = f"{part.name} is not a known language code, but is used as one in the prefix"
    warnings.warn(message, stacklevel=1)
    return part.name


def _target_of(recorded: str) -> str:
    """The target language in a name that a checkpoint recorded. An old one may hold a split, as `ady_train` does."""
    language = language_in(recorded) or language_in(parse_name(recorded).rest)
    return target_code(language or recorded)


@dataclass(frozen=True)
class TrainedPrefixes:
    """The prefixes that a checkpoint was trained with, which are the only ones that it understands."""

    by_language: Mapping[str, str] | None
    """Empty for a model trained without any. None if that is unknown, so that any may be asked for."""
    expected: bool = False
    """Whether the model is known to need a prefix."""
    are_language_prefixes: bool = False
    """Whether they are those of `--language-prefix`, which the model needs in any task."""

    @classmethod
    def of(cls, record: Record, results: Record) -> "TrainedPrefixes":
        """Reads the prefixes from a checkpoint's record, or for an old one from its results."""
        finetuning = record.get("finetuning", {})
        if "target_language_prefix" not in finetuning:
            return cls(None)
        if lacks_its_prefixes(record):
            return cls(prefixes_in_results(results), expected=True)
        expected = finetuning["target_language_prefix"]
        return cls(finetuning.get("prefixes", {}), expected, finetuning.get("language_prefix", False))

    @property
    def listed(self) -> str:
        """The target languages, for a message."""
        if self.are_language_prefixes:
            return ", ".join(self.by_language or ())
        return ", ".join(map(target_code, self.by_language or ()))

    def find(self, language: str | None) -> str | None:
        """Returns the prefix for a language. It is None if one is needed and `language` does not say which."""
        known = self.by_language
        if known is None:
            if language:
                return translation_prefix(language)
            return None if self.expected else ""
        if language and self.are_language_prefixes:
            return self._language_prefix(known, language)

        # One prefix serves unasked. If it names no real language, it serves for any.
        has_choice = len(set(known.values())) > 1
        if not has_choice and (not language or not any(map(language_in, known))):
            return next(iter(known.values()), "")
        if not language:
            return None
        code = target_code(language)
        for matches in (str.__eq__, same_language):
            for name, prefix in known.items():
                if name == language or matches(_target_of(name), code):
                    return prefix
        raise MyT5Error(f"this checkpoint was not trained to translate to {language}; it knows {self.listed}")

    def _language_prefix(self, known: Mapping[str, str], language: str) -> str:
        """Finds a language under any of its names, but never chooses between two that fit."""
        if language in known:
            return known[language]
        fitting = [name for name in known if same_language(name, language)]
        if not fitting:  # a pair such as `en2de` also goes by its target
            fitting = [name for name in known if same_language(target_code(name), language)]
        if len(fitting) > 1:
            raise MyT5Error(f"{language} may be {' or '.join(fitting)} in this checkpoint; name one of those")
        if not fitting:
            raise MyT5Error(f"this checkpoint was not trained on the language {language}; it knows {self.listed}")
        return known[fitting[0]]

    def assign(self, split: Split) -> None:
        """Gives each part of a split the prefix that its language was trained with."""
        if self.by_language is None:
            assign_prefixes(split)
            return
        for part in split.parts:
            language = part.language
            if not language and part.label in self.by_language:
                language = part.label
            prefix = self.find(language)
            if prefix is None:
                raise MyT5Error(
                    f"cannot tell the target language of {part.source}; "
                    f"pass --target-language with one of {self.listed}"
                )
            part.prefix = prefix

    def for_texts(self, target_language: str | None) -> Callable[[str], str]:
        """Returns a function that puts the prefix before a text, unless the text brings its own."""
        if target_language and self.by_language == {}:
            raise MyT5Error(
                "this checkpoint was fine-tuned without a target-language prefix; leave out --target-language"
            )
        prefix = self.find(target_language)
        trained = tuple((self.by_language or {}).values())
        missing = "this checkpoint expects each input to name a language: pass --target-language"
        if trained:
            missing += f" with one of {self.listed}"
        missing += " (in Python, target_language=)"

        def prefixed(text: str) -> str:
            if prefix and text.startswith(prefix):
                return text
            if not target_language and text.startswith(trained or "translate to "):
                return text
            other = None if self.are_language_prefixes else TRANSLATION_PREFIX.match(text)
            if other and target_language:
                raise MyT5Error(f"an input has the prefix {other[0]!r} already, so it cannot get {prefix!r} too")
            if other and trained:
                warnings.warn(
                    f"this checkpoint was not trained with {other[0]!r}; it knows {self.listed}", stacklevel=1
                )
                return text
            if prefix is None:
                if self.are_language_prefixes:
                    raise MyT5Error(missing)
                warnings.warn(missing, stacklevel=1)
                return text
            return prefix + text

        return prefixed
