"""`generate`, and the body that it shares with `myt5 generate`. Needs no torch."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, overload

from myt5_hf.data.in_memory import texts_of
from myt5_hf.decoding import texts as batched
from myt5_hf.decoding.cuts import CutOutputs
from myt5_hf.decoding.input_prefixes import language_prefixer
from myt5_hf.decoding.settings import Candidate, GenerationSettings, completed_settings
from myt5_hf.errors import MyT5Error, check_keys
from myt5_hf.tokenizer.plain import form_check

if TYPE_CHECKING:
    from transformers import PreTrainedModel, PreTrainedTokenizerBase
    from transformers.generation import BaseStreamer

    from myt5_hf.decoding.exported import Model
    from myt5_hf.decoding.progress_file import ProgressFile
    from myt5_hf.decoding.settings import Tokenizer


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

    An output is a string. With `with_scores`, or `num_return_sequences` above 1, it is a list of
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
        self.scored = with_scores or self.settings.num_return_sequences > 1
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
