"""What the functions return: dicts with the keys of the commands' JSON, which are typed attributes too."""

from collections.abc import Mapping
from functools import cache
from types import UnionType
from typing import TYPE_CHECKING, get_args, get_origin, get_type_hints

_declared_types = cache(get_type_hints)


class Result(dict[str, object]):
    """A dict whose keys can be read as attributes too. A subclass declares their names and types."""

    def __init__(self, values: Mapping[str, object]) -> None:
        declared = _declared_types(type(self))
        super().__init__({key: _as_declared(value, declared.get(key)) for key, value in dict(values).items()})

    if not TYPE_CHECKING:  # so that a type checker knows only the declared names

        def __getattr__(self, name: str) -> object:
            if name in self or name in _declared_types(type(self)):
                return self.get(name)
            raise AttributeError(f"{type(self).__name__} has no {name}; it has {', '.join(self)}")

        def __dir__(self) -> list[str]:
            return [*super().__dir__(), *self]


def _as_declared(value: object, declared: object) -> object:
    """Turns the plain dicts within `value` into the `Result` classes that its declared type names."""
    alternatives = get_args(declared) if isinstance(declared, UnionType) else (declared,)
    for kind in alternatives:
        container = get_origin(kind)
        if container is list and isinstance(value, list):
            return [_as_declared(item, get_args(kind)[0]) for item in value]
        if container is dict and isinstance(value, dict):
            return {key: _as_declared(item, get_args(kind)[1]) for key, item in value.items()}
        is_result_class = container is None and isinstance(kind, type) and issubclass(kind, Result)
        if is_result_class and isinstance(value, dict):
            return kind(value)
    return value


class Score(Result):
    """The result of `score`.

    Example:
        >>> myt5_hf.score(["a cat"], ["a cat"]).normalised_score
        100.0
    """

    score: float
    """A percentage. For `cer` and `wer` lower is better, and it can exceed 100."""
    normalised_score: float
    """The score with predictions and targets in NFKC. Use it to compare encodings."""
    character_f1: float | None
    """F1 over characters, for question answering in scripts without spaces."""
    interval: list[float]
    """The score's 95% bootstrap interval."""
    examples: int
    metric: str
    signature: str
    copy_score: float | None
    """The score of leaving each input unchanged, if the inputs are known."""
    against_score: float | None
    """With `against`: the other system's score."""
    difference: float | None
    """With `against`: `score` minus `against_score`."""
    difference_interval: list[float] | None
    p_value: float | None
    """With `against`: how often equally good systems would differ this much, in either direction."""


class LanguageScore(Result):
    """One language's row in an `Evaluation`."""

    language: str
    examples: int
    score: float
    normalised_score: float
    interval: list[float]
    copy_score: float
    ms_per_example: float
    cut_outputs: int


class WrongExample(Result):
    """One of the worst examples of an `Evaluation`."""

    language: str
    example: int
    """Its number among the language's examples, from 1."""
    edits: int
    """The characters to insert, delete or replace, to reach the closest reference."""
    input: str
    target: str
    prediction: str
    difference: str
    """Target and prediction in one text: `[-this-]` is only in the target, and `{+this+}` only in the prediction."""


class UnknownTokens(Result):
    examples: int
    inputs: int
    """How many inputs hold `<unk>`."""
    targets: int
    """How many targets hold `<unk>`."""
    best_score: float
    """The score of the targets after encoding and decoding them, as a mean over languages."""
    best_normalised_score: float


class SurestScore(Result):
    """The score on the outputs that the model is surest of."""

    percentage: int
    """How many of each language's outputs count, in the order of their probability."""
    score: float


class Accuracy(Result):
    """How many of some outputs are exactly right, as percentages."""

    examples: int
    stated: float
    """The mean of their probabilities."""
    observed: float


class Confidence(Accuracy):
    """Whether the probabilities of an `Evaluation`'s outputs can be trusted."""

    surest: list[SurestScore]
    bins: list[Accuracy]
    """For each tenth of the range of probabilities that has outputs."""


class Evaluation(Result):
    """The result of `evaluate`.

    Example:
        >>> myt5_hf.evaluate("tuned", [("one", "un")]).languages[0].examples
        1
    """

    task: str
    spelled: bool
    """Whether the model reads and writes letters in place of codes."""
    normalise: str | None
    """The Unicode form that the text was converted to, if any."""
    metric: str
    signature: str
    score: float
    """The mean over languages."""
    normalised_score: float
    copy_score: float
    """The score of leaving each input unchanged."""
    low_resource_score: float | None
    ms_per_example: float
    not_averaged: list[str]
    cut_outputs: int
    """How many outputs reached `max_new_tokens` before their end."""
    unknown_tokens: UnknownTokens | None
    """For a subword model: how many texts hold `<unk>`, and the best score that is still possible."""
    bad_records: int
    inputs_seen_in_training: int | None
    """How many of the inputs the model was fine-tuned on. None if its folder does not have their hashes."""
    validation_share: float | None
    """The share of the training data that was held out, if only those rows were scored."""
    languages: list[LanguageScore]
    errors: list[WrongExample] | None
    """With `errors`: the examples that need the most edits."""
    confidence: Confidence | None
    """With `confidence`."""
    predictions: dict[str, list[str]]
    """Each language's outputs, in the data's order. It is an attribute only, not a key."""


class ValidationScores(Result):
    """The validation scores of the weights that fine-tuning saved."""

    score: float
    normalised_score: float | None
    languages: dict[str, float]
    normalised_languages: dict[str, float]
    copy_score: float | None
    """The score of leaving the inputs unchanged."""


class FinetuningResult(Result):
    """The result of `finetune`.

    Example:
        >>> myt5_hf.finetune("tuned", [("four", "quatre")], output="more", recipe="tiny", max_steps=1).best_step
        1
    """

    base_model: str
    spelled: bool
    """Whether the model reads and writes letters in place of codes."""
    normalise: str | None
    """The Unicode form that the text was converted to, if any."""
    metric: str
    languages: list[str]
    examples: int
    bad_records: int
    truncated_inputs: int
    truncated_targets: int
    unknown_tokens: UnknownTokens | None
    """How many training examples get `<unk>` from a subword tokenizer. None for a byte-level model."""
    validation_unknown_tokens: UnknownTokens | None
    best_step: int
    """The step with the best validation score, or else the last. Its weights were saved, unless an average was."""
    last_step: int
    """The step at which training ended."""
    epochs: float
    """The number of epochs until that step."""
    stopped_early: bool
    """Whether `patience` ended the run."""
    averaged_steps: list[int] | None
    """The steps whose mean weights were saved, if an average was kept."""
    minutes: float | None
    """The time that the steps were fitted to, if one was given."""
    corrupt: list[str] | None
    """The kinds of damage that made the inputs, if the data was clean text."""
    validation: ValidationScores | None
    validation_inputs_seen_in_training: int | None
    """How many validation inputs are training inputs too. None without validation data."""
    peak_memory_mb: float | None
    recipe: dict[str, object]


class Loss(Result):
    """A pretrained model's loss on held-out text."""

    loss: float | None
    """In nats per token. None if nothing was held out."""
    bits_per_utf8_byte: float | None
    parent_bits_per_utf8_byte: float | None
    """After `adapt`: the same figure for the parent, which is the model before adapting, on the same characters."""
    shortening_pct: float | None
    """After `adapt`: how much shorter the text is than in the parent's encoding."""


class ValidationLoss(Loss):
    """The loss over all languages, and that of each."""

    languages: dict[str, Loss]


class PretrainingResult(Result):
    """The result of `pretrain` and `adapt`.

    Example:
        >>> myt5_hf.pretrain("debug", ["Some text."] * 100, output="short", max_steps=1)["steps"]
        1
    """

    steps: int
    training_seconds: float
    bad_records: int
    validation: ValidationLoss
    peak_memory_mb: float | None
    recipe: dict[str, object]


class Length(Result):
    """One language's length in one encoding."""

    length: float
    """The mean length per sentence, without eos."""
    parity: float
    """The length divided by that of the reference language."""
    compression_pct: float
    """How much shorter the text is than in UTF-8, in percent."""


class Fairness(Result):
    """How evenly one encoding treats the languages."""

    mean_length: float
    worst_language: str
    worst_length: float
    worst_parity: float
    gini: float
    no_shorter_than_utf8: int


class Parity(Result):
    """The result of `parity`.

    Example:
        >>> myt5_hf.parity({"en": ["yes"], "el": ["ναι"]}).summary["utf8"].worst_parity
        2.0
    """

    spelled: bool
    """Whether the lengths under `myte` are of spelled text."""
    reference: str
    sentences: int
    missing: dict[str, int]
    summary: dict[str, Fairness]
    """By encoding: `myte`, `utf8`, `characters`, and each tokenizer compared."""
    languages: dict[str, dict[str, Length]]
    """By language, and then by encoding."""
    groups: dict[str, dict[str, Length]]


class LanguageBpeb(Result):
    """One language's bits per English byte."""

    bpeb: float
    interval: list[float]
    compression_pct: float
    sentences: list[float]


class Bpeb(Result):
    """The result of `bpeb`.

    Example:
        >>> myt5_hf.bpeb("tuned", {"en": ["yes"]}).spread
        0.0
    """

    unit: str
    spelled: bool
    """Whether the model reads and writes letters in place of codes."""
    normalise: str | None
    """The Unicode form that the text was converted to, if any."""
    mean: float
    spread: float
    """The standard deviation across languages."""
    missing: dict[str, int]
    groups: dict[str, float]
    languages: dict[str, LanguageBpeb]


class LengthChange(Result):
    """How an extended inventory changes one language's ids."""

    language: str
    sentences_changed_pct: float
    length_before: float
    length_after: float
    change_pct: float


class InventorySummary(Result):
    """The result of `build_inventory`.

    Example:
        >>> myt5_hf.build_inventory({"sw": ["habari yako"] * 9}, output="small.json").languages
        ['sw']
    """

    name: str
    fingerprint: str
    languages: list[str]
    merge_rules: int
    decompose_rules: int
    changed: list[LengthChange] | None
    """For an extension: the checked languages whose ids change."""


class PreparedCorpus(Result):
    """The result of `prepare`.

    Example:
        >>> list(myt5_hf.prepare("debug", {"sw": ["habari yako"] * 99}, output="swahili", workers=1).languages)
        ['sw']
    """

    finished: bool
    """Whether all parts are done, so that `pretrain` can read the folder."""
    lanes: int
    """The number of groups of files, which the parts share out."""
    lanes_done: int
    languages: dict[str, dict[str, int]]
    """Each language's `documents`, `ids` and `bad_records`, and whether it was read `whole`."""


class PushResult(Result):
    """The result of `push`.

    Example:
        >>> print(myt5_hf.push("tuned", "you/my-model", dry_run=True).url)
        None
    """

    files: dict[str, int]
    """The size of each file, in bytes."""
    url: str | None
    """The commit's address. None in a dry run."""


class ExportCheck(Result):
    """How far an export's outputs differ from those of the model in fp32."""

    inputs: int
    changed: int
    chrf: float


class ExportResult(Result):
    """The result of `export`.

    Example:
        >>> myt5_hf.export("tuned", "rounded", dtype="int8").dtype
        'int8'
    """

    format: str
    dtype: str
    source: str
    check: ExportCheck | None
