"""Generates for texts with either back end, in batches by length. Needs no torch."""

from __future__ import annotations

import math
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, Protocol, overload

from myt5_hf.codec.unicode_form import normalised
from myt5_hf.decoding.exported import ExportedModel
from myt5_hf.decoding.settings import (
    Candidate,
    CutText,
    GenerationSettings,
    Hypothesis,
    stored_length,
    with_checkpoint_settings,
)
from myt5_hf.decoding.stops import (
    LOOKAHEAD_TOKENS,
    Stream,
    TextWatcher,
    output_text,
    warn_of_cut_outputs,
)
from myt5_hf.diagnostics import progress_bar
from myt5_hf.errors import MyT5Error
from myt5_hf.model.batching import check_vocabulary, length_batches
from myt5_hf.model.checkpoint import choose_form, read_record
from myt5_hf.tokenizer.plain import codec_of, encode_texts, form_check, is_spelling

if TYPE_CHECKING:
    from tqdm import tqdm
    from transformers import PreTrainedModel, PreTrainedTokenizerBase
    from transformers.generation import BaseStreamer
    from typing_extensions import Unpack

    from myt5_hf.decoding.settings import GenerationArguments, Model, Tokenizer

GAP = re.compile(r"<extra_id_\d+>")
# A streamer of ids gets the last so many before the limit only once it is known which of them stay.
_HELD_TOKENS = 16


@overload
def generate(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerBase,
    texts: str,
    streamer: BaseStreamer | None = None,
    progress: bool = False,
    *,
    with_scores: Literal[False] = False,
    checkpoint_settings: bool = False,
    warn: bool = True,
    **settings: Unpack[GenerationArguments],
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
    checkpoint_settings: bool = False,
    warn: bool = True,
    **settings: Unpack[GenerationArguments],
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
    checkpoint_settings: bool = False,
    warn: bool = True,
    **settings: Unpack[GenerationArguments],
) -> str | list[Candidate] | Sequence[str | list[Candidate]]: ...
def generate(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerBase,
    texts: str | Sequence[str],
    streamer: BaseStreamer | None = None,
    progress: bool = False,
    *,
    with_scores: bool = False,
    checkpoint_settings: bool = False,
    warn: bool = True,
    **settings: Unpack[GenerationArguments],
) -> str | list[Candidate] | Sequence[str | list[Candidate]]:
    """Generates the output for one text, or a list of outputs for several, in their order.

    An output is a string. With `with_scores`, or `num_return_sequences` above 1, it is a list of
    `Candidate`s, best first. An output that reaches `max_new_tokens` is cut there, with a warning, and
    its `Candidate.cut` is true.

    Args:
        model: From `load_model`; an export too.
        tokenizer: The model's.
        texts: The inputs.
        streamer: It gets each output as it is written. The texts are then taken one at a time.
        progress: Show a bar.
        with_scores: Give each output with its score.
        checkpoint_settings: Take the settings that are not given from the model's generation config.
        warn: Warn of outputs that were cut, and of `<extra_id_N>` in the inputs.
        settings: How to search.

    Example:
        >>> myt5_hf.generate(model, tokenizer, ["one", "two"], num_beams=2)
        ['un', 'deux']
    """
    given: dict[str, Any] = dict(settings)
    if checkpoint_settings:
        given = with_checkpoint_settings(stored_settings(model), given)
    if is_spelling(tokenizer):  # the usual limit holds far less text in letters than in codes
        trained_length = stored_length(stored_settings(model)) or 0
        given.setdefault("max_new_tokens", max(trained_length, GenerationSettings.max_new_tokens))
    chosen = with_recorded_form(model, GenerationSettings(**given))

    inputs = [texts] if isinstance(texts, str) else texts
    strings = [text for text in inputs if isinstance(text, str)]  # the tokenizer refuses the others
    form_check(tokenizer, chosen.normalise, "inputs").warn(strings)
    if warn:
        warn_of_gaps(tokenizer, strings)

    scored = with_scores or chosen.num_return_sequences > 1
    by_index = dict(generate_each(model, tokenizer, inputs, chosen, scored, streamer, progress))
    found = [by_index[index] for index in range(len(inputs))]
    if warn:
        are_cut = [candidate.cut for candidates in found for candidate in candidates]
        warn_of_cut_outputs(sum(are_cut), len(are_cut), chosen.max_new_tokens)

    outputs: Sequence[str | list[Candidate]] = found
    if not scored:
        outputs = [candidates[0].text for candidates in found]
    return outputs[0] if isinstance(texts, str) else outputs


def generate_each(
    model: Model,
    tokenizer: Tokenizer,
    texts: Sequence[str],
    settings: GenerationSettings,
    scored: bool = False,
    streamer: BaseStreamer | None = None,
    progress: bool = False,
) -> Iterator[tuple[int, list[Candidate]]]:
    """Yields each text's index and its outputs, best first, as soon as its batch is done.

    Without `scored`, the scores are NaN. Warning of outputs that were cut is left to the caller.
    """
    settings = with_recorded_form(model, settings)
    inputs = _encode_inputs(tokenizer, texts, settings)
    check_vocabulary(model, inputs)
    if streamer is not None and (settings.num_beams > 1 or settings.num_return_sequences > 1):
        raise MyT5Error(
            "beam search and several outputs cannot be streamed, as the best is known only at the end"
        )  # fmt: skip

    # Greedy search and sampling simply run past the limit. A higher limit would change which beam
    # wins, so beams are continued afterwards.
    search_settings = settings
    if settings.num_beams == 1:
        search_settings = replace(settings, max_new_tokens=settings.max_new_tokens + LOOKAHEAD_TOKENS)
    runner = _runner_for(model, tokenizer, search_settings, scored)

    batches = batches_of(inputs, settings, one_by_one=streamer is not None)
    if progress:
        batches = _with_bar(batches, len(inputs))
    for batch in batches:
        rows = [inputs[index] for index in batch]
        stream = None if streamer is None else _Stream(model, tokenizer, settings, streamer)
        found = runner(rows, stream)
        if settings.num_beams > 1:
            _continue_cut_beams(runner, rows, found, settings.max_new_tokens)
        for index, hypotheses in zip(batch, found, strict=True):
            candidates = [_candidate(tokenizer, hypothesis, settings) for hypothesis in hypotheses]
            if stream:
                stream.end(candidates[0].text)
            yield index, sorted(candidates, key=lambda candidate: -candidate.score)


def warn_of_gaps(tokenizer: Tokenizer, texts: Iterable[str]) -> bool:
    """Warns if an input has an `<extra_id_N>` that is read as plain text. Returns whether it did."""
    gap = next(filter(None, map(GAP.search, texts)), None)
    if gap is None:
        return False
    is_one_token = len(encode_texts(tokenizer, [gap[0]])[0]) == 2  # with the eos
    if is_one_token:
        return False
    message = f"{gap[0]} in an input is read as plain text; to fill such gaps, use `myt5 infill`"
    warnings.warn(message, stacklevel=3)
    return True


def stored_settings(model: Model) -> dict[str, Any]:
    """The model's generation config, as a dict."""
    stored = model.generation_config
    if isinstance(stored, dict):  # an export's
        return stored
    return stored.to_diff_dict()


def with_recorded_form(model: Model, settings: GenerationSettings) -> GenerationSettings:
    """The settings with the Unicode form that the model was trained on, unless they choose one."""
    return replace(settings, normalise=choose_form(settings.normalise, read_record(model.config)))


def batches_of(
    inputs: Sequence[Sequence[int]],
    settings: GenerationSettings,
    one_by_one: bool,
) -> Iterator[list[int]]:
    """The inputs' indices in batches, longest first; or with `one_by_one` singly and in order."""
    if one_by_one:
        return ([index] for index in range(len(inputs)))
    copies = max(settings.num_beams, settings.num_return_sequences)
    lengths = [len(row) for row in inputs]
    # Padding is not limited here, as the encoder splits a batch again.
    return length_batches(lengths, settings.batch_size, settings.batch_tokens // copies, 1.0)


class _Runner(Protocol):
    """A back end: `BatchRunner` for torch, or `ExportRunner` for CTranslate2."""

    def __call__(self, rows: Sequence[Sequence[int]], stream: Stream | None) -> list[list[Hypothesis]]:
        """Each row's hypotheses."""

    def look_ahead(self, rows: Sequence[Sequence[int]], outputs: Sequence[Sequence[int]]) -> list[list[int]]:
        """Outputs that reached the limit, each with the tokens that greedy search would add next."""


def _runner_for(model: Model, tokenizer: Tokenizer, settings: GenerationSettings, scored: bool) -> _Runner:
    if isinstance(model, ExportedModel):
        return model.batch_runner(tokenizer, settings, scored)
    from myt5_hf.decoding.torch_batches import BatchRunner

    return BatchRunner.for_tokenizer(model, tokenizer, settings, scored)


def _encode_inputs(tokenizer: Tokenizer, texts: Sequence[str], settings: GenerationSettings) -> list[list[int]]:
    if settings.form:
        # What is not a text is left to the tokenizer, which says what is wrong with it.
        texts = [normalised(text, settings.form) if isinstance(text, str) else text for text in texts]
    return encode_texts(tokenizer, texts)


def _continue_cut_beams(
    runner: _Runner,
    rows: list[list[int]],
    found: list[list[Hypothesis]],
    limit: int,
) -> None:
    """Adds the tokens past the limit to the hypotheses that reached it, in place."""
    cut_rows = []
    cut_outputs = []
    for row, hypotheses in zip(rows, found, strict=True):
        for hypothesis in hypotheses:
            if len(hypothesis.ids) == limit:
                cut_rows.append(row)
                cut_outputs.append(hypothesis.ids)
    if cut_outputs:
        for ids, longer in zip(cut_outputs, runner.look_ahead(cut_rows, cut_outputs), strict=True):
            ids.extend(longer[limit:])


def _candidate(tokenizer: Tokenizer, hypothesis: Hypothesis, settings: GenerationSettings) -> Candidate:
    score = math.nan if hypothesis.score is None else hypothesis.score
    return Candidate(output_text(tokenizer, hypothesis.ids, settings), score)


def _with_bar(batches: Iterator[list[int]], total: int) -> Iterator[list[int]]:
    bar: tqdm[int]
    with progress_bar(total=total, unit="text") as bar:
        for batch in batches:
            yield batch
            bar.update(len(batch))


class _Stream:
    """Passes one output on to a streamer, as it is written.

    A streamer with a method `show` gets text. One of transformers' kind gets ids.
    """

    def __init__(
        self,
        model: Model,
        tokenizer: Tokenizer,
        settings: GenerationSettings,
        streamer: BaseStreamer,
    ) -> None:
        self._streamer = streamer
        self._tokenizer = tokenizer
        self._codec = codec_of(tokenizer)
        self._limit = settings.max_new_tokens
        self._ids: list[int] = []
        self._passed_ids = 0
        self._watcher: TextWatcher | None = None
        in_nfc = bool(settings.form)
        if hasattr(streamer, "show"):
            self._watcher = TextWatcher(tokenizer, settings.stop_strings, streamer.show, in_nfc)
            return
        if self._codec and (settings.stop_strings or in_nfc):
            # A stop string may end the text inside a code, and NFC may change it. So the streamer
            # gets the final text, encoded again.
            self._watcher = TextWatcher(tokenizer, settings.stop_strings, self._put_text, in_nfc)
        self._put([[model.config.decoder_start_token_id]])

    def __call__(self, token: int) -> None:
        self._ids.append(token)
        if self._watcher:
            if len(self._ids) <= self._limit:
                self._watcher(token)
        elif len(self._ids) <= self._limit - _HELD_TOKENS:
            self._put_ids_up_to(len(self._ids))

    def end(self, text: str) -> None:
        """Passes on the rest of the output's final `text`, and tells the streamer that it has ended."""
        if self._watcher:
            self._watcher.finish(text)
        elif isinstance(text, CutText):
            self._put_cut_end(text)
        elif self._ids[self._limit :] == [self._tokenizer.eos_token_id]:
            self._put_ids_up_to(self._limit + 1)
        else:
            self._put_ids_up_to(min(len(self._ids), self._limit))
        self._streamer.end()

    def _put_cut_end(self, text: str) -> None:
        """Passes on the fewest held ids that give the most of the text, and then any rest of it."""
        best_end = self._passed_ids
        covered = ""
        for end in range(self._passed_ids, self._limit + 1):
            decoded = self._tokenizer.decode(self._ids[:end], skip_special_tokens=True)
            if text.startswith(decoded) and len(decoded) > len(covered):
                best_end = end
                covered = decoded
        self._put_ids_up_to(best_end)
        # Only some letters of the last code may have stayed.
        if self._codec and covered != text and (covered or not self._passed_ids):
            self._put_text(text[len(covered) :])

    def _put_ids_up_to(self, end: int) -> None:
        for token in self._ids[self._passed_ids : end]:
            self._put([token])
        self._passed_ids = end

    def _put_text(self, text: str) -> None:
        assert self._codec is not None
        self._put(self._codec.encode_ids([text])[0])

    def _put(self, ids: list[int] | list[list[int]]) -> None:
        import numpy as np

        # Streamers expect tensors, but an export must not import torch for them.
        torch = sys.modules.get("torch")
        self._streamer.put(torch.tensor(ids) if torch else np.array(ids))
