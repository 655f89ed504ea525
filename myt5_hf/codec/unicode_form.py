"""Unicode forms: converting text as `--normalise` asks, and noticing text that would need it.

The tokenizer never converts, so that it stays lossless. Whatever reads text for a model does.
"""

import unicodedata
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Annotated, Literal

from myt5_hf.errors import MyT5Error
from myt5_hf.settings import Flag

Form = Literal["nfc", "nfd"]
# What a user may ask for. `none` leaves text as it is, without a warning. No choice at all
# follows the checkpoint.
FormChoice = Literal["nfc", "nfd", "none"]
FORM_CHOICES = ("nfc", "nfd", "none")
# A tokenizer that has made the forms equal for this many texts is taken to do so for all.
_MOST_COMPARED_TEXTS = 2000


@dataclass(frozen=True, kw_only=True)
class Normalising:
    """For a job that reads text for a model."""

    normalise: Annotated[FormChoice | None, Flag(type=str.lower)] = None
    """Convert the text that the model reads to this Unicode form, or with `none` leave it as it is. By default the
    checkpoint decides. With a form, outputs are written and scored in NFC."""


def form_of(choice: object) -> Form | None:
    """The form that a choice names, or None for text as it is. Any other value is an error."""
    if choice == "nfc":
        return "nfc"
    if choice == "nfd":
        return "nfd"
    if choice not in (None, "none"):
        raise MyT5Error(f"normalise must be nfc, nfd or none, not {choice!r}")
    return None


def normalised(text: str, form: Form | None) -> str:
    """The text in that form, or unchanged without one."""
    if form is None:
        return text
    return unicodedata.normalize("NFC" if form == "nfc" else "NFD", text)


def is_in_form(texts: object, form: Form) -> bool:
    """Whether a text has that form, or all texts in lists of any depth. Anything else counts as having it."""
    if isinstance(texts, (list, tuple)):
        return all(is_in_form(item, form) for item in texts)
    return not isinstance(texts, str) or unicodedata.is_normalized("NFC" if form == "nfc" else "NFD", texts)


def output_form(form: Form | None) -> Form | None:
    """The form in which outputs are returned and scored.

    It is NFC even for a model that works in NFD. Other programs expect NFC, and scores that count
    characters can be compared only within one form.
    """
    return "nfc" if form else None


def settled_nfc(text: str) -> str:
    """The part of the text's NFC that nothing appended can change: up to the last base letter."""
    composed = unicodedata.normalize("NFC", text)
    end = len(composed) - 1
    while end > 0 and unicodedata.combining(composed[end]):
        end -= 1
    return composed[: max(end, 0)]


class FormCheck:
    """Counts the texts that are not in NFC, and warns once if that changes how `encode` reads them.

    It does nothing if there is a `choice`, as the user or the checkpoint has then decided.
    """

    def __init__(
        self,
        encode: Callable[[str], object],
        choice: str | None,
        what: str = "texts",
    ) -> None:
        self._encode = encode
        self._what = what
        self._silent = choice is not None
        self._texts = 0
        self._not_nfc = 0
        self._forms_differ = False

    def add(self, texts: Iterable[str]) -> None:
        """Counts these texts too."""
        if self._silent:
            return
        for text in texts:
            self._texts += 1
            if unicodedata.is_normalized("NFC", text):
                continue
            self._not_nfc += 1
            if not self._forms_differ and self._not_nfc <= _MOST_COMPARED_TEXTS:
                self._forms_differ = self._encode(text) != self._encode(normalised(text, "nfc"))

    def warn(self, more_texts: Iterable[str] = ()) -> None:
        """Warns of all the texts so far, if there is cause and it has not warned before."""
        self.add(more_texts)
        if self._silent or not self._forms_differ:
            return
        self._silent = True
        percent = 100 * self._not_nfc / self._texts
        share = f"{percent:.3g}%" if percent >= 0.01 else "under 0.01%"
        warnings.warn(
            f"{share} of the {self._what} ({self._not_nfc:,} of {self._texts:,}) are not in the Unicode form NFC. The "
            "same letters in another form give different tokens, which can make results much worse. Pass --normalise "
            "nfc to convert them, or --normalise none to keep them as they are",
            stacklevel=2,
        )
