"""`generate`, the body that it shares with `myt5 generate`, and `log_probabilities`. Needs no torch."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, overload

from myt5_hf.data.in_memory import texts_of
from myt5_hf.decoding import texts as batched
from myt5_hf.decoding.cuts import CutOutputs
from myt5_hf.decoding.input_prefixes import InputPrefixes, language_prefixer
from myt5_hf.decoding.lengths import batches_of, check_lengths
from myt5_hf.decoding.likelihood import token_log_probabilities
from myt5_hf.decoding.settings import Candidate, GenerationSettings, completed_settings
from myt5_hf.errors import MyT5Error, check_keys
from myt5_hf.model.batching import check_vocabulary
from myt5_hf.tokenizer.plain import encode_inputs, form_check

if TYPE_CHECKING:
    from transformers import PreTrainedModel, PreTrainedTokenizerBase
    from transformers.generation import BaseStreamer

    from myt5_hf.decoding.exported import Model
    from myt5_hf.decoding.progress_file import ProgressFile
    from myt5_hf.decoding.settings import Tokenizer

_SETTINGS_FOR_SCORING = {"normalise", "prefix", "batch_size", "batch_tokens", "input_limit"}


@overload
def generate(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerBase,
    texts: str,
    streamer: BaseStreamer | None = None,
    progress: bool = False,
    *,
    with_scores: Literal[False] = False,
    **settings: object,
) -> str: ...
@overload
def generate(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerBase,
    texts: list[str] | tuple[str, ...],
    streamer: BaseStreamer | None = None,
    progress: bool = False,
    *,
    with_scores: Literal[False] = False,
    **settings: object,
) -> list[str]: ...
@overload
def generate(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerBase,
    texts: str | Sequence[str],
    streamer: BaseStreamer | None = None,
    progress: bool = False,
    *,
    with_scores: bool = False,
    **settings: object,
) -> str | list[Candidate] | Sequence[str | list[Candidate]]: ...
def generate(  # type: ignore[misc]
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerBase,
    texts: str | Sequence[str],
    streamer: BaseStreamer | None = None,
    progress: bool = False,
    *,
    with_scores: bool = False,
    target_language: str | None = None,
    add_language_prefix: bool = True,
    checkpoint_settings: bool = False,
    warn: bool = True,
    **settings: object,
) -> str | list[Candidate] | Sequence[str | list[Candidate]]:
    """Generates the output for one text, or a list of outputs for several, in their order, as `myt5 generate` does.

    An output is a string. With `with_scores`, `word_scores`, or `num_return_sequences` above 1, it is a list of
    `Candidate`s, best first. An output that reaches `max_new_tokens` is cut there, with a warning, and
    its `Candidate.cut` is true. With `chunk`, a long text is cut into pieces, and their outputs are joined.
    Several threads may call it at once with the same model.

    Args:
        model: A model or an export, from `load_model`.
        tokenizer: The model's tokenizer.
        texts: One text, or several in a list, an array or a column. Among several, a blank one stays blank.
        streamer: It gets each output as it is written. The texts are then taken one at a time.
        progress: Show a progress bar.
        with_scores: Give each output with its score.
        target_language: The language to name in each input's prefix, for a model that was trained on several.
        add_language_prefix: Put the prefix that the model was trained with before each input that lacks it.
        checkpoint_settings: Take the settings that are not given from the model's generation config.
        warn: Warn of outputs that were cut, and of `<extra_id_N>` in the inputs.
        settings: The settings of the search, which `GenerationSettings` lists.

    Example:
        >>> myt5_hf.generate(model, tokenizer, ["one", "two"], num_beams=2)
        ['un', 'deux']
    """
    check_keys(settings, GenerationSettings)
    if target_language and not add_language_prefix:
        raise MyT5Error("target_language chooses a prefix, so it cannot be used with add_language_prefix=False")
    is_one = isinstance(texts, str)
    inputs = [texts] if isinstance(texts, str) else texts_of(texts, "texts")
    # This function has always allowed so many tokens, even if the checkpoint's limit is lower.
    least_length = 1 if checkpoint_settings else GenerationSettings.max_new_tokens
    chosen = completed_settings(model, settings, checkpoint_settings, least_length)
    prefixed = language_prefixer(model, target_language, chosen.get("prefix")) if add_language_prefix else str

    generation = Generation(model, tokenizer, chosen, prefixed, with_scores, warn)
    found = list(generation.outputs(dict(enumerate(inputs)), streamer, progress, keeps_blanks=not is_one).values())
    generation.warn_of_cuts()
    outputs: Sequence[str | list[Candidate]] = found if generation.scored else [best.text for best, *_ in found]
    return outputs[0] if is_one else outputs


def log_probabilities(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerBase,
    inputs: Iterable[str],
    outputs: Iterable[str],
    *,
    target_language: str | None = None,
    add_language_prefix: bool = True,
    **settings: object,
) -> list[float]:
    """How likely the model is to write each output for its input, as `myt5 generate --score-column` tells.

    Each figure is the sum over the output's tokens and its end, in nats. It serves to rerank and to filter.

    Args:
        model: A model or an export, from `load_model`.
        tokenizer: The model's tokenizer.
        inputs: Texts in a list, an array or a column.
        outputs: A text for each input.
        target_language: As for `generate`.
        add_language_prefix: As for `generate`.
        settings: Of the `GenerationSettings`: `normalise`, `prefix`, `batch_size`, `batch_tokens` and `input_limit`.

    Example:
        >>> right, wrong = myt5_hf.log_probabilities(model, tokenizer, ["two", "two"], ["deux", "trois"])
        >>> wrong < right < 0
        True
    """
    check_keys(settings, GenerationSettings)
    if unused := settings.keys() - _SETTINGS_FOR_SCORING:
        raise MyT5Error(f"{min(unused)} is for a search, and has no effect on the probability of a given output")
    texts, targets = texts_of(inputs, "inputs"), texts_of(outputs, "outputs")
    if len(texts) != len(targets):
        raise MyT5Error(
            f"there are {len(texts):,} inputs and {len(targets):,} outputs; repeat an input for each of its outputs"
        )
    given: dict[str, Any] = settings
    chosen = batched.with_recorded_form(model, GenerationSettings(**given))
    prefixed = language_prefixer(model, target_language, chosen.prefix) if add_language_prefix else str
    prefixes = InputPrefixes(model.config, chosen.prefix)
    rows = encode_inputs(tokenizer, [prefixes.add_to(prefixed(text)) for text in texts], chosen.form)
    target_rows = encode_inputs(tokenizer, targets, chosen.form)
    check_vocabulary(model, [*rows, *target_rows])
    check_lengths(model, rows, chosen, range(len(rows)), can_chunk=False)

    found: dict[int, float] = {}
    for batch in batches_of([max(pair, key=len) for pair in zip(rows, target_rows, strict=True)], chosen, False):
        values = token_log_probabilities(
            model, [rows[index] for index in batch], [target_rows[index] for index in batch]
        )
        found.update(zip(batch, map(math.fsum, values), strict=True))
    return [found[index] for index in range(len(rows))]


class Generation:
    """Generates for one group of inputs after another, and keeps what the user must be warned of.

    `settings` are those that `completed_settings` returns, and `prefixed` gives an input its language's prefix.
    """

    def __init__(
        self,
        model: Model,
        tokenizer: Tokenizer,
        settings: Mapping[str, Any],
        prefixed: Callable[[str], str],
        with_scores: bool = False,
        warn: bool = True,
    ) -> None:
        self.model = model
        self.tokenizer = tokenizer
        self.settings = batched.with_recorded_form(model, GenerationSettings(**settings))
        self.scored = with_scores or self.settings.word_scores or self.settings.num_return_sequences > 1
        self.saved: ProgressFile | None = None
        """Keeps each output as it comes, and has those of an interrupted run."""
        self._prefixed = prefixed
        self._warns = warn
        self._has_warned_of_gaps = not warn
        self._forms = form_check(tokenizer, self.settings.normalise, "inputs read so far")
        self._cuts = CutOutputs()

    def outputs(
        self, inputs: Mapping[int, str], streamer: BaseStreamer | None, progress: bool, keeps_blanks: bool
    ) -> dict[int, list[Candidate]]:
        """Each input's outputs. Inputs go by their places among all of the user's, from 0."""
        texts = {number: self._prefixed(text) for number, text in inputs.items()}
        self._forms.warn(texts.values())
        self._has_warned_of_gaps = self._has_warned_of_gaps or batched.warn_of_gaps(self.tokenizer, texts.values())

        # With `chunk` the pieces are saved, so that a run can resume inside a long text.
        saved_texts = None if self.settings.chunk else self.saved
        found = {number: saved_texts and saved_texts.recall(number, text) for number, text in texts.items()}
        numbers = [number for number, candidates in found.items() if not candidates]
        for index, candidates in batched.generate_each(
            self.model,
            self.tokenizer,
            [texts[number] for number in numbers],
            self.settings,
            self.scored,
            streamer,
            progress,
            numbers,
            self.saved,
            keeps_blanks,
        ):
            found[numbers[index]] = candidates
            if saved_texts:
                saved_texts.note(numbers[index], texts[numbers[index]], candidates)

        outputs = {number: candidates or [] for number, candidates in found.items()}
        for number, candidates in outputs.items():
            for candidate in candidates:
                self._cuts.add(candidate.text, f"input {number + 1:,}")
        return outputs

    def warn_of_cuts(self) -> None:
        """Says how many outputs were cut since the last call."""
        if self._warns:
            self._cuts.warn(self.settings.max_new_tokens)
        self._cuts = CutOutputs()
