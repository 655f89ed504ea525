"""How to generate, and what comes of it. Needs no torch."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypedDict

from myt5_hf.codec.unicode_form import Form, FormChoice, form_of, normalised, output_form
from myt5_hf.errors import MyT5Error

_TAKEN_FROM_CHECKPOINTS = (
    *("num_beams", "do_sample", "temperature", "top_p", "top_k", "repetition_penalty", "no_repeat_ngram_size"),
    *("length_penalty", "min_new_tokens", "num_return_sequences", "stop_strings"),
)
_NO_CHOICE = ("_token_id", "max_length", "max_new_tokens", "transformers_version", "_from_model_config", "use_cache")


class GenerationArguments(TypedDict, total=False):
    max_new_tokens: int
    """512 by default; `evaluate` takes the checkpoint's, and so does a spelled model whose own is longer."""
    num_beams: int
    """1, the default, is greedy search."""
    do_sample: bool
    """Draw each token at random."""
    temperature: float
    """For sampling."""
    top_p: float
    """For sampling."""
    top_k: int
    """For sampling. 0, the default, keeps all."""
    constrained: bool
    """Allow only assigned codes and well-formed UTF-8; on by default. It has no effect on subword models."""
    batch_size: int
    """The most texts in a batch; 64 by default."""
    batch_tokens: int
    """The most input tokens in a batch, padding and beams included."""
    draft: bool
    """In greedy search, guess what comes next from the input, and check the guess in one pass; on by default."""
    stop_strings: Sequence[str]
    """An output ends with the first of these that it holds."""
    banned_words: Sequence[str]
    """No output holds any of these texts, as a word or inside one."""
    num_return_sequences: int
    """Outputs for each input, by beams or sampling."""
    repetition_penalty: float | None
    """Like the other penalties, it counts tokens, which are bytes."""
    no_repeat_ngram_size: int | None
    """No run of so many tokens comes twice."""
    length_penalty: float | None
    """For beams."""
    min_new_tokens: int | None
    """No eos comes before so many."""
    normalise: FormChoice | None
    """Convert inputs to `nfc` or `nfd`, and outputs to NFC; `none` converts nothing. By default, as in training."""


@dataclass(frozen=True)
class GenerationSettings:
    max_new_tokens: int = 512
    num_beams: int = 1
    do_sample: bool = False
    temperature: float = 1.0
    top_p: float = 1.0
    top_k: int = 0
    constrained: bool = True
    batch_size: int = 64
    batch_tokens: int = 32_768
    draft: bool = True
    stop_strings: Sequence[str] = ()
    banned_words: Sequence[str] = ()
    num_return_sequences: int = 1
    repetition_penalty: float | None = None
    no_repeat_ngram_size: int | None = None
    length_penalty: float | None = None
    min_new_tokens: int | None = None
    normalise: FormChoice | None = None

    def __post_init__(self) -> None:
        positive = ("max_new_tokens", "num_beams", "batch_size", "batch_tokens", "temperature", "top_p")
        for name in (*positive, "num_return_sequences", "repetition_penalty"):
            if getattr(self, name) is not None and not getattr(self, name) > 0:
                raise MyT5Error(f"{name} must be above 0, not {getattr(self, name)}")
        if self.top_p > 1 or self.top_k < 0:
            raise MyT5Error("top_p cannot be above 1, nor top_k below 0")
        if not self.do_sample and (self.temperature, self.top_p, self.top_k) != (1, 1, 0):
            raise MyT5Error("temperature, top_p and top_k apply only when sampling")
        if self.num_beams == 1 and self.length_penalty not in (None, 1):
            raise MyT5Error("length_penalty applies only to beam search")
        if self.num_return_sequences > self.num_beams and not (self.do_sample and self.num_beams == 1):
            raise MyT5Error(f"{self.num_return_sequences} outputs for an input need as many beams, or sampling")
        # Stop strings are sought in the text that the user gets, and banned words in what the model writes.
        for name, form in (("stop_strings", output_form(self.form)), ("banned_words", self.form)):
            texts = getattr(self, name)
            object.__setattr__(self, name, (texts,) if isinstance(texts, str) else tuple(texts or ()))
            if not all(isinstance(text, str) and text for text in getattr(self, name)):
                raise MyT5Error(f"{name} must be texts that are not empty")
            object.__setattr__(self, name, tuple(normalised(text, form) for text in getattr(self, name)))

    @property
    def form(self) -> Form | None:
        """The Unicode form that inputs are converted to, if any."""
        return form_of(self.normalise)

    @property
    def penalties(self) -> dict[str, Any]:
        names = ("repetition_penalty", "no_repeat_ngram_size", "length_penalty", "min_new_tokens")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}


class Hypothesis(NamedTuple):
    ids: list[int]
    """Without the eos."""
    score: float | None


class Candidate(NamedTuple):
    """One of an input's outputs.

    Example:
        >>> (best,) = myt5_hf.generate(model, tokenizer, "one", with_scores=True)
        >>> best.text, best.score < 0
        ('un', True)
    """

    text: str
    score: float
    """The model's mean log-probability of its tokens, in nats; in beam search, under the length penalty."""


def stored_length(stored: Mapping[str, Any]) -> int | None:
    """The `max_new_tokens` that a generation config stands for. 20 is transformers' default, and no one's choice."""
    return stored.get("max_new_tokens") or (
        None if stored.get("max_length") in (None, 20) else stored["max_length"] - 1
    )


def with_checkpoint_settings(stored: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """`stored` is a generation config. What is `given` comes first, and what then has no use is left out."""
    stored = {key: value for key, value in stored.items() if value is not None}
    taken = {key: stored[key] for key in _TAKEN_FROM_CHECKPOINTS if key in stored}
    if length := stored_length(stored):
        taken["max_new_tokens"] = length
    if stored.get("min_length"):
        taken.setdefault("min_new_tokens", stored["min_length"] - 1)
    chosen = taken | dict(given)
    if chosen.get("do_sample") and stored.get("do_sample"):
        taken.setdefault("top_k", 50)  # transformers' default
    unused = [] if chosen.get("do_sample") else ["temperature", "top_p", "top_k"]
    unused += ["length_penalty"] * (chosen.get("num_beams", 1) == 1)
    others = (key for key in stored if key not in (*taken, "min_length") and not key.endswith(_NO_CHOICE))
    if ignored := [key for key in others if stored[key] and not key.startswith(("_", "output_"))]:
        warnings.warn(f"of the checkpoint's settings, only model.generate honours {', '.join(ignored)}", stacklevel=2)
    return {key: value for key, value in taken.items() if key not in unused} | dict(given)
