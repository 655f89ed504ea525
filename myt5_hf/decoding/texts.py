"""Generates for texts, with any back end: batched by length, with results in input order. Needs no torch."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, overload

from myt5_hf.codec.unicode_form import normalised, output_form
from myt5_hf.decoding.settings import Candidate, GenerationSettings, stored_length, with_checkpoint_settings
from myt5_hf.decoding.stops import TextWatcher, cut_after_stop
from myt5_hf.errors import MyT5Error
from myt5_hf.model.batching import check_vocabulary, length_batches
from myt5_hf.model.checkpoint import choose_form, read_record
from myt5_hf.tokenizer.plain import codec_of, encode_texts, form_check, is_spelling

if TYPE_CHECKING:
    from transformers import PreTrainedModel, PreTrainedTokenizerBase
    from transformers.generation import BaseStreamer
    from typing_extensions import Unpack

    from myt5_hf.decoding.settings import GenerationArguments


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
    **settings: Unpack[GenerationArguments],
) -> str | list[Candidate] | Sequence[str | list[Candidate]]:
    """The output for one text, or a list of outputs for several, in their order.

    An output is a string. With `with_scores`, or `num_return_sequences` above 1, it is a list of `Candidate`s, best
    first.

    Args:
        model: From `load_model`; an export too.
        tokenizer: The model's.
        texts: The inputs.
        streamer: It gets each output as it is written. The texts are then taken one at a time.
        progress: Show a bar.
        with_scores: Give each output with its score.
        checkpoint_settings: Take the settings that are not given from the model's generation config.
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
    listed = with_scores or chosen.num_return_sequences > 1
    batch = [texts] if isinstance(texts, str) else texts
    form_check(tokenizer, chosen.normalise, "inputs").warn(text for text in batch if isinstance(text, str))
    found = dict(generate_each(model, tokenizer, batch, chosen, listed, streamer, progress))
    outputs = [found[index] if listed else found[index][0].text for index in range(len(batch))]
    return outputs[0] if isinstance(texts, str) else outputs


def stored_settings(model: Any) -> dict[str, Any]:
    stored = model.generation_config
    return stored if isinstance(stored, dict) else stored.to_diff_dict()


def with_recorded_form(model: PreTrainedModel, settings: GenerationSettings) -> GenerationSettings:
    """The settings with the Unicode form that the model was trained on, unless they make a choice of their own."""
    return replace(settings, normalise=choose_form(settings.normalise, read_record(model.config)))


def generate_each(
    model: Any,
    tokenizer: Any,
    texts: Sequence[str],
    settings: GenerationSettings,
    scored: bool = False,
    streamer: Any = None,
    progress: bool = False,
) -> Iterator[tuple[int, list[Candidate]]]:
    """Each text's index and outputs, as soon as its batch is done. Without `scored`, the scores are NaN."""
    settings = with_recorded_form(model, settings)
    if settings.form:
        # What is not a text goes on to the tokenizer, which says what is wrong with it.
        texts = [normalised(text, settings.form) if isinstance(text, str) else text for text in texts]
    returned_form = output_form(settings.form)
    inputs = encode_texts(tokenizer, texts)
    check_vocabulary(model, inputs)
    if streamer is not None and (settings.num_beams > 1 or settings.num_return_sequences > 1):
        raise MyT5Error("beam search and several outputs cannot be streamed, as the best is known only at the end")
    run_batch = _back_end(model, tokenizer, settings, scored)
    batches = batches_of(inputs, settings, streamer is not None)
    for batch in _with_bar(batches, len(inputs)) if progress else batches:
        stream = None if streamer is None else _Stream(model, tokenizer, settings, streamer)
        for index, found in zip(batch, run_batch([inputs[index] for index in batch], stream), strict=True):
            decoded = (
                (normalised(tokenizer.decode(ids, skip_special_tokens=True), returned_form), score)
                for ids, score in found
            )
            candidates = [
                Candidate(cut_after_stop(text, settings.stop_strings) or text, float("nan") if score is None else score)
                for text, score in decoded
            ]
            if stream:
                stream.end()
            yield index, sorted(candidates, key=lambda candidate: -candidate.score)


def _with_bar(batches: Iterator[list[int]], total: int) -> Iterator[list[int]]:
    from tqdm import tqdm

    with tqdm(total=total, unit="text") as bar:
        for batch in batches:
            yield batch
            bar.update(len(batch))


def batches_of(inputs: Sequence[Sequence[int]], settings: GenerationSettings, one_by_one: bool) -> Iterator[list[int]]:
    if one_by_one:
        return ([index] for index in range(len(inputs)))
    tokens = settings.batch_tokens // max(settings.num_beams, settings.num_return_sequences)
    return length_batches([len(row) for row in inputs], settings.batch_size, tokens, 1.0)


def _back_end(model: Any, tokenizer: Any, settings: GenerationSettings, scored: bool) -> Any:
    """What turns rows of ids, and a stream or None, into each row's hypotheses."""
    if hasattr(type(model), "batch_runner"):
        return model.batch_runner(tokenizer, settings, scored)
    from myt5_hf.decoding.torch_batches import BatchRunner

    return BatchRunner.for_tokenizer(model, tokenizer, settings, scored)


class _Stream:
    """Passes one output's tokens on to a streamer of transformers' kind, or its text to one that has `show`."""

    def __init__(self, model: Any, tokenizer: Any, settings: GenerationSettings, streamer: Any) -> None:
        self.streamer, self.codec = streamer, codec_of(tokenizer)
        takes_text = hasattr(streamer, "show")
        # Where a stop string may cut the text, or NFC change it, the streamer gets the text encoded anew.
        self.by_text = takes_text or bool((settings.stop_strings or settings.form) and self.codec)
        show = streamer.show if takes_text else self._put_text
        self.watcher = TextWatcher(tokenizer, settings.stop_strings, show, bool(settings.form))
        if not takes_text:
            self._put([[model.config.decoder_start_token_id]])

    def _put(self, ids: list[Any]) -> None:
        import numpy as np

        torch = sys.modules.get("torch")
        self.streamer.put(torch.tensor(ids) if torch else np.array(ids))

    def _put_text(self, text: str) -> None:
        assert self.codec is not None
        self._put(self.codec.encode_ids([text])[0])

    def __call__(self, token: int) -> None:
        self.watcher(token) if self.by_text else self._put([token])

    def end(self) -> None:
        if self.by_text:
            self.watcher.finish()
        self.streamer.end()
