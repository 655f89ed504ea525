"""The settings of generation, and the types of its results. Needs no torch."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple, TypeAlias

from myt5_hf.codec.unicode_form import Form, Normalising, form_of, normalised, output_form
from myt5_hf.errors import MyT5Error
from myt5_hf.settings import NO_FLAG, Count, Flag, Positive, Rule, check_fields, number, whole_number

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase

    from myt5_hf.files.streams import PathLike
    from myt5_hf.tokenizer.plain import PlainTokenizer

    # Of either back end.
    Tokenizer: TypeAlias = PreTrainedTokenizerBase | PlainTokenizer

# A file's inputs are sorted by length only within a window, so that memory is bounded and the output starts early.
WINDOW_INPUTS = 4096

_SAMPLING_SETTINGS = ("temperature", "top_p", "top_k")
_PENALTIES = ("repetition_penalty", "no_repeat_ngram_size", "length_penalty", "min_new_tokens")
# The settings that have the same name and meaning in a checkpoint's generation config.
_TAKEN_FROM_CHECKPOINTS = (
    "num_beams",
    "do_sample",
    *_SAMPLING_SETTINGS,
    *_PENALTIES,
    "num_return_sequences",
    "stop_strings",
)
# These entries of a generation config describe the model or the file, and not how to search.
_NO_CHOICE = (
    "bos_token_id",
    "decoder_start_token_id",
    "eos_token_id",
    "pad_token_id",
    "transformers_version",
    "dropout_rate",  # earlier releases saved this argument of training there
)
# These change how transformers computes or what it returns, but not the output's tokens.
_WITHOUT_EFFECT = ("use_cache", "return_dict_in_generate", "output_", "assistant_", "num_assistant_")
# transformers' defaults that are not zero or empty. Its Trainer writes them into the config.
_TRANSFORMERS_DEFAULTS = {
    "typical_p": 1.0,
    "encoder_repetition_penalty": 1.0,
    "num_beam_groups": 1,
    "target_lookbehind": 10,
}
_LENGTHS = ("max_length", "max_new_tokens", "min_length")
_TRANSFORMERS_MAX_LENGTH = 20
_TRANSFORMERS_TOP_K = 50
_CHANGEABLE_KINDS = ("marks", "case", "spaces", "punctuation")
# A restricted output ends by itself, and would break its restriction if it were cut.
_NO_LIMIT = 1 << 30


_Tokens = Annotated[int, Rule("a number of tokens above 1", whole_number(least=2).holds)]
_CountOrZero = Annotated[int, whole_number(least=0)]


@dataclass(frozen=True)
class GenerationSettings(Normalising):
    """The settings of the search, which `generate` takes as keyword arguments."""

    max_new_tokens: Count = 512
    """The most tokens in an output. By default it is the checkpoint's limit, or 512 if that has none. A restricted
    output has no limit by default.

    `myt5_hf.generate` allows at least 512, unless it takes the checkpoint's settings.
    """
    num_beams: Count = 1
    """The number of beams. 1 is greedy search."""
    do_sample: Annotated[bool, Flag("--sample")] = False
    """Draw each token at random, instead of taking the likeliest."""
    temperature: Positive = 1.0
    """In sampling, a value below 1 favours the likely tokens, and one above 1 the unlikely ones."""
    top_p: Annotated[float, number("greater than 0 and at most 1", lambda value: 0 < value <= 1)] = 1.0
    """Sample only from the likeliest tokens that together have this probability."""
    top_k: _CountOrZero = 0
    """Sample only from so many of the likeliest tokens. 0 keeps all."""
    constrained: Annotated[bool, Flag("--unconstrained")] = True
    """Allow only assigned codes and well-formed UTF-8. It has no effect on subword models."""
    batch_size: Count = 64
    """The most texts in a batch."""
    batch_tokens: Annotated[Count, NO_FLAG] = 32_768
    """The most input tokens in a batch, padding and beams included."""
    draft: Annotated[bool, Flag("--no-draft")] = True
    """In greedy search, guess what comes next from the input, and check that in one pass. The output is the same."""
    stop_strings: Annotated[Sequence[str], Flag("--stop", metavar="TEXT")] = ()
    """End an output after this text."""
    banned_words: Annotated[Sequence[str], Flag("--ban", metavar="TEXT")] = ()
    """Never write this text, as a word or inside one."""
    num_return_sequences: Annotated[Count, Flag("-n", "--num-return-sequences")] = 1
    """How many outputs each input gets, with their scores, by beam search or sampling."""
    repetition_penalty: Positive | None = None
    """A value above 1 discourages tokens that have been written. In a byte model, tokens are bytes."""
    no_repeat_ngram_size: _CountOrZero | None = None
    """Never repeat a run of so many tokens."""
    length_penalty: float | None = None
    """In beam search, a higher value favours longer outputs."""
    min_new_tokens: _CountOrZero | None = None
    """The fewest tokens in an output."""
    chunk: _Tokens | None = None
    """Cut each text into pieces of at most so many tokens, and join their outputs. Other settings apply to a piece."""
    prefix: Annotated[str, Rule("a text", lambda value: isinstance(value, str)), Flag(metavar="TEXT")] = ""
    """Put this text before each input, or before each of its pieces."""
    input_limit: _Tokens | None = None
    """Refuse an input of more tokens. By default it is 16,384, or 4,096 for an export."""
    only_change: Annotated[Sequence[str] | None, Flag(metavar="KIND")] = None
    """Write the input again, and change only its `marks`, `case`, `spaces` or `punctuation`. By default these are the
    kinds that the model learned to restore, if any; `none` lifts that."""
    protect: Annotated[Sequence[str], Flag(metavar="REGEX")] = ()
    """Where only some kinds of change are allowed, copy what this regular expression matches exactly."""
    choices: Annotated["PathLike | Iterable[str] | None", Flag(metavar="FILE")] = None
    """Write one of the texts in this file, which has one on each line.

    It may also be the texts themselves.
    """
    from_input: bool = False
    """Write only an answer or entities that stand in the input."""
    word_scores: bool = False
    """Give each output with its scores, and with the probability of each of its words."""

    def __post_init__(self) -> None:
        check_fields(self)
        self._convert_restrictions()
        self._check_combinations()
        # Stop strings are looked for in the text that the user gets, and banned words in what the
        # model writes. These may be in different Unicode forms.
        self._convert_texts("stop_strings", output_form(self.form))
        self._convert_texts("banned_words", self.form)

    @property
    def form(self) -> Form | None:
        """The Unicode form that inputs are converted to, if any."""
        return form_of(self.normalise)

    @property
    def penalties(self) -> dict[str, Any]:
        """The penalties that are set, under their names in transformers."""
        values = {name: getattr(self, name) for name in _PENALTIES}
        return {name: value for name, value in values.items() if value is not None}

    @property
    def is_restricted(self) -> bool:
        """Whether only some texts may be written."""
        return bool(self.only_change or self.choices is not None or self.from_input)

    def _convert_restrictions(self) -> None:
        if self.only_change is not None:
            object.__setattr__(self, "only_change", _changeable_kinds(self.only_change))
        if self.choices is not None:
            from myt5_hf.decoding.choices import Choices

            object.__setattr__(
                self, "choices", self.choices if isinstance(self.choices, Choices) else Choices(self.choices)
            )
        self._convert_texts("protect", None)
        for pattern in self.protect:
            _check_pattern(pattern)

        if self.protect and not self.only_change:
            raise MyT5Error("--protect needs --only-change, without which the output has no fixed place for a span")
        if self.only_change and (self.choices is not None or self.from_input):
            raise MyT5Error("--only-change cannot be used with --choices or --from-input")
        if self.choices is not None and self.chunk and not self.from_input:
            raise MyT5Error("--chunk would join several choices into one output")
        # These could cut an allowed output short, or leave none.
        for name in ("stop_strings", "banned_words", "no_repeat_ngram_size", "min_new_tokens"):
            if self.is_restricted and getattr(self, name):
                raise MyT5Error(
                    f"{name} cannot be used with a restricted output; if the restriction is the model's own, lift it "
                    "with --only-change none"
                )

    def _check_combinations(self) -> None:
        if not self.do_sample and (self.temperature, self.top_p, self.top_k) != (1, 1, 0):
            raise MyT5Error("temperature, top_p and top_k apply only when sampling")
        if self.num_beams == 1 and self.length_penalty not in (None, 1):
            raise MyT5Error("length_penalty applies only to beam search")
        outputs = self.num_return_sequences
        is_plain_sampling = self.do_sample and self.num_beams == 1
        if outputs > self.num_beams and not is_plain_sampling:
            raise MyT5Error(f"{outputs} outputs for an input need as many beams, or sampling")
        if outputs > 1 and self.chunk:
            raise MyT5Error(f"chunk joins one output of each piece, so it cannot give {outputs} outputs for an input")

    def _convert_texts(self, name: str, form: Form | None) -> None:
        """Makes a setting that holds one text or several into a tuple of texts in that form."""
        given = getattr(self, name)
        texts = [given] if isinstance(given, str) else list(given or ())
        if not all(isinstance(text, str) and text for text in texts):
            raise MyT5Error(f"{name} must be texts that are not empty")
        converted = tuple(normalised(text, form) for text in texts)
        object.__setattr__(self, name, converted)  # the dataclass is frozen


def _changeable_kinds(given: str | Iterable[str]) -> tuple[str, ...]:
    names = {name.strip() for text in ([given] if isinstance(given, str) else given) for name in str(text).split(",")}
    if names != {"none"} and not names <= set(_CHANGEABLE_KINDS):
        raise MyT5Error(f"only_change takes {', '.join(_CHANGEABLE_KINDS)}, or else none, not {given!r}")
    return tuple(kind for kind in _CHANGEABLE_KINDS if kind in names)


def _check_pattern(pattern: str) -> None:
    import regex

    try:
        regex.compile(pattern)
    except regex.error as error:
        raise MyT5Error(f"protect: {pattern!r} is no regular expression ({error})") from None


class Hypothesis(NamedTuple):
    """An output as a back end returns it."""

    ids: list[int]
    """Without the eos."""
    score: float | None


class CutText(str):
    """An output that reached `max_new_tokens` before its end. In all else it is a plain string."""

    __slots__ = ()


class Word(NamedTuple):
    """A word of an output."""

    text: str
    probability: float
    """That of its tokens and of the space or end after it, given the words before."""


class _ScoredText(NamedTuple):
    text: str
    score: float


class Candidate(_ScoredText):
    """One of an input's outputs. As a tuple, it is its text and its score.

    Example:
        >>> (best,) = myt5_hf.generate(model, tokenizer, "one", word_scores=True)
        >>> best.text, best.log_probability < best.score < 0, best.words[0].probability > 0.5
        ('un', True, True)
    """

    text: str
    score: float
    """What outputs are ranked by, which is no probability: the mean log-probability of its tokens, in nats; in beam
    search, under the length penalty."""
    log_probability: float | None = None
    """The sum of its tokens' log-probabilities, in nats, with that of its end."""
    words: list[Word] | None = None
    """With `word_scores`: each word's `text` and `probability`."""

    def with_probabilities(self, log_probability: float | None, words: list[Word] | None) -> "Candidate":
        """Sets these attributes, and returns the candidate."""
        self.log_probability = log_probability
        self.words = words
        return self

    def as_record(self) -> dict[str, object]:
        """Its text, its scores and any words, as JSON has them."""
        record: dict[str, object] = {**self._asdict(), "log_probability": self.log_probability}
        return record if self.words is None else record | {"words": [word._asdict() for word in self.words]}

    @property
    def cut(self) -> bool:
        """Whether the output reached `max_new_tokens` before its end."""
        return isinstance(self.text, CutText)


def stored_length(stored: Mapping[str, Any]) -> int | None:
    """The `max_new_tokens` that a generation config stands for, or None if it sets no length."""
    if stored.get("max_new_tokens"):
        return stored["max_new_tokens"]
    if stored.get("max_length") in (None, _TRANSFORMERS_MAX_LENGTH):  # a default is no choice
        return None
    return stored["max_length"] - 1  # it counts the decoder's start id


def stored_settings(model: Any) -> dict[str, Any]:
    """The generation config of a model of either back end, as a dict."""
    stored = model.generation_config
    if isinstance(stored, dict):  # an export's
        return stored
    return stored.to_diff_dict()


def completed_settings(
    model: Any, given: Mapping[str, Any], from_checkpoint: bool, least_length: int = 1
) -> dict[str, Any]:
    """The `given` settings, with the default length, and with `from_checkpoint` all else that the model stores."""
    stored = stored_settings(model)
    chosen = {name: value for name, value in given.items() if value is not None}
    if not {"only_change", "choices"} & chosen.keys() and not chosen.get("from_input"):
        chosen |= _trained_restriction(model)
    # This reads and checks a list of choices once, however often the settings are used.
    restriction = GenerationSettings(
        **{name: chosen[name] for name in ("only_change", "choices", "from_input") if name in chosen}
    )
    if restriction.choices is not None:
        chosen["choices"] = restriction.choices
    length = max(length_for_pieces(stored_length(stored), chosen.get("chunk")), least_length)
    chosen.setdefault("max_new_tokens", _NO_LIMIT if restriction.is_restricted else length)
    return with_checkpoint_settings(stored, chosen) if from_checkpoint else chosen


def _trained_restriction(model: Any) -> dict[str, Any]:
    """The setting that keeps a model to the kinds of change that it learned, if it can be kept to them."""
    from myt5_hf.model.checkpoint import read_record

    record = read_record(model.config)
    kinds = record.get("finetuning", {}).get("corrupt")
    if not kinds or not set(kinds) <= set(_CHANGEABLE_KINDS):
        return {}
    if "export" not in record and "inventory" in record:
        return {"only_change": kinds}
    warnings.warn(
        f"this model learned to restore {' and '.join(kinds)}, but an export or a subword model cannot be restricted "
        "to that, so it may change more; to accept that without this warning, pass --only-change none",
        stacklevel=1,
    )
    return {"only_change": ()}


def length_for_pieces(usual_length: int | None, chunk: object) -> int:
    """The default `max_new_tokens`. With `chunk`, it leaves room for an output twice as long as its piece."""
    length = usual_length or GenerationSettings.max_new_tokens
    if not isinstance(chunk, Integral):  # `GenerationSettings` says if anything is wrong with it
        return length
    return max(length, 2 * int(chunk))


def with_checkpoint_settings(stored: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The `given` settings, completed from the generation config `stored`.

    A stored setting that then has no use, such as a temperature without sampling, is left out. One
    that only transformers knows gets a warning.
    """
    stored = {key: value for key, value in stored.items() if value is not None}
    taken = {key: stored[key] for key in _TAKEN_FROM_CHECKPOINTS if key in stored}
    if length := stored_length(stored):
        taken["max_new_tokens"] = length
    if stored.get("min_length"):
        taken.setdefault("min_new_tokens", stored["min_length"] - 1)

    chosen = taken | dict(given)
    if not chosen.get("do_sample"):
        for key in _SAMPLING_SETTINGS:
            taken.pop(key, None)
    elif stored.get("do_sample"):
        taken.setdefault("top_k", _TRANSFORMERS_TOP_K)
    if chosen.get("num_beams", 1) == 1:
        taken.pop("length_penalty", None)

    ignored = ", ".join(key for key in search_entries(stored) if _is_ignored(key, stored[key]))
    if ignored:
        message = f"of the checkpoint's settings, only model.generate honours {ignored}"
        warnings.warn(message, stacklevel=2)
    return taken | dict(given)


def search_entries(stored: Mapping[str, Any]) -> list[str]:
    """The keys of a generation config that tell transformers how to search."""
    return [key for key in stored if key not in _NO_CHOICE and not key.startswith("_")]


def _is_ignored(key: str, value: object) -> bool:
    """Whether this entry of a generation config would change transformers' output, and not ours."""
    if key in _TAKEN_FROM_CHECKPOINTS or key in _LENGTHS or key.startswith(_WITHOUT_EFFECT):
        return False
    if key.endswith("_token_id"):  # a forced token, whose id may be 0
        return True
    return bool(value) and value != _TRANSFORMERS_DEFAULTS.get(key)
