"""Generates for texts with either back end, in batches by length. Needs no torch."""

from __future__ import annotations

import math
import re
import warnings
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import TYPE_CHECKING, Any, Protocol

from myt5_hf.decoding.chunks import ChunkedTexts
from myt5_hf.decoding.exported import ExportedModel
from myt5_hf.decoding.input_prefixes import InputPrefixes
from myt5_hf.decoding.lengths import batches_of, check_lengths, how_to_shorten, trained_piece_length
from myt5_hf.decoding.likelihood import scored_words, token_log_probabilities
from myt5_hf.decoding.restrictions.choosing import Piece, Restrictor
from myt5_hf.decoding.restrictions.tokens import Restriction
from myt5_hf.decoding.settings import (
    Candidate,
    GenerationSettings,
    Hypothesis,
)
from myt5_hf.decoding.stops import (
    LOOKAHEAD_TOKENS,
    Stream,
    cut_after_stop,
    output_text,
)
from myt5_hf.decoding.streamers import OutputStream
from myt5_hf.diagnostics import progress_bar
from myt5_hf.errors import MyT5Error
from myt5_hf.model.batching import check_vocabulary, length_batches
from myt5_hf.model.checkpoint import choose_form, read_record
from myt5_hf.model.out_of_memory import is_out_of_memory, out_of_memory_error, release_memory
from myt5_hf.tokenizer.plain import encode_inputs, encode_texts

if TYPE_CHECKING:
    from transformers.generation import BaseStreamer

    from myt5_hf.decoding.exported import Model
    from myt5_hf.decoding.progress_file import ProgressFile
    from myt5_hf.decoding.settings import Tokenizer

GAP = re.compile(r"<extra_id_\d+>")


def generate_each(
    model: Model,
    tokenizer: Tokenizer,
    texts: Sequence[str],
    settings: GenerationSettings,
    scored: bool = False,
    streamer: BaseStreamer | None = None,
    progress: bool = False,
    numbers: Sequence[int] | None = None,
    saved_pieces: ProgressFile | None = None,
    keeps_blanks: bool = False,
) -> Iterator[tuple[int, list[Candidate]]]:
    """Yields each text's index and its outputs, best first, as soon as its batch is done.

    Without `scored`, the scores are NaN. Warning of outputs that were cut is left to the caller.
    `numbers` are the texts' places among all of the user's inputs, from 0. With `chunk`, the output
    of each piece is kept in `saved_pieces`, or taken from there. With `keeps_blanks`, a blank text is its
    own output, except for a model that has only learned to continue texts.
    """
    settings = with_recorded_form(model, settings)
    if streamer is not None and (settings.num_beams > 1 or settings.num_return_sequences > 1):
        raise MyT5Error(
            "beam search and several outputs cannot be streamed, as the best is known only at the end"
        )  # fmt: skip
    if numbers is None:
        numbers = range(len(texts))

    prefixes = InputPrefixes(model.config, settings.prefix)
    record = read_record(model.config)
    job = _Job(model, tokenizer, settings, scored, progress, prefixes)
    if settings.is_restricted:
        if isinstance(model, ExportedModel):
            raise MyT5Error("CTranslate2 cannot guarantee a restriction of the output; use the model that was exported")
        job.restrictor = Restrictor(tokenizer, settings, record.get("finetuning", {}))
    if settings.chunk is None:
        if keeps_blanks and (record.get("objective") != "prefix_lm" or "finetuning" in record):
            job.blanks = prefixes.blanks_among(texts)
        yield from job.outputs(list(map(prefixes.add_to, texts)), numbers, streamer)
        return

    chunked = ChunkedTexts(model, tokenizer, settings, scored, texts, numbers)
    if streamer is None:
        yield from chunked.outputs(job.outputs, saved_pieces)
    else:
        yield from chunked.streamed_outputs(job.outputs, streamer)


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


def with_recorded_form(model: Model, settings: GenerationSettings) -> GenerationSettings:
    """The settings with the Unicode form and the pieces that the model was trained on, unless they choose others."""
    settings = replace(settings, normalise=choose_form(settings.normalise, read_record(model.config)))
    if settings.chunk is None and settings.num_return_sequences == 1 and settings.choices is None:
        return replace(settings, chunk=trained_piece_length(model.config))
    return settings


class _Runner(Protocol):
    """A back end: `BatchRunner` for torch, or `ExportRunner` for CTranslate2."""

    def __call__(
        self, rows: Sequence[Sequence[int]], stream: Stream | None, *restrictions: Any
    ) -> list[list[Hypothesis]]:
        """Each row's hypotheses."""

    def look_ahead(self, rows: Sequence[Sequence[int]], outputs: Sequence[Sequence[int]]) -> list[list[int]]:
        """Outputs that reached the limit, each with the tokens that greedy search would add next."""


def _runner_for(model: Model, tokenizer: Tokenizer, settings: GenerationSettings, scored: bool) -> Any:
    if isinstance(model, ExportedModel):
        return model.batch_runner(tokenizer, settings, scored)
    from myt5_hf.decoding.torch_batches import BatchRunner

    return BatchRunner.for_tokenizer(model, tokenizer, settings, scored)


@dataclass
class _Job:
    """Runs the model on inputs that have their prefixes and need no more cutting."""

    model: Model
    tokenizer: Tokenizer
    settings: GenerationSettings
    scored: bool
    progress: bool
    prefixes: InputPrefixes
    restrictor: Restrictor | None = None
    runner: _Runner | None = None
    blanks: dict[int, str] = field(default_factory=dict)
    """By index, the inputs that the model does not get."""

    def outputs(
        self,
        texts: Sequence[str],
        numbers: Sequence[int],
        streamer: BaseStreamer | None,
    ) -> Iterator[tuple[int, list[Candidate]]]:
        """Checks all the inputs at once, and returns an iterator over each one's index and outputs."""
        inputs = encode_inputs(self.tokenizer, texts, self.settings.form)
        check_vocabulary(self.model, inputs)
        check_lengths(self.model, inputs, self.settings, numbers)
        outputs = self._in_batches(texts, inputs, numbers, streamer)
        if self.progress:
            return iter(progress_bar(outputs, total=len(inputs), unit="piece" if self.settings.chunk else "text"))
        return outputs

    def _in_batches(
        self,
        texts: Sequence[str],
        inputs: list[list[int]],
        numbers: Sequence[int],
        streamer: BaseStreamer | None,
    ) -> Iterator[tuple[int, list[Candidate]]]:
        waiting = deque(batches_of(inputs, self.settings, one_by_one=streamer is not None))
        while waiting:
            stream = None if streamer is None else OutputStream(self.model, self.tokenizer, self.settings, streamer)
            for index in filter(self.blanks.__contains__, waiting[0]):
                if stream:
                    stream.end(self.blanks[index])
                yield (
                    index,
                    [blank_output(self.blanks[index], self.settings, self.scored)] * self.settings.num_return_sequences,
                )
            batch = waiting[0] = [index for index in waiting[0] if index not in self.blanks]
            if not batch:
                waiting.popleft()
                continue

            rows = [inputs[index] for index in batch]
            found = self._search([texts[index] for index in batch], rows, stream)
            if found is None:
                if len(batch) == 1:
                    raise self._does_not_fit(numbers[batch[0]], len(rows[0]))
                waiting = self._halved(waiting, inputs)
                continue

            waiting.popleft()
            for index, candidates in zip(batch, found, strict=True):
                if stream:
                    stream.end(candidates[0].text)
                yield index, sorted(candidates, key=lambda candidate: -candidate.score)

    def _new_runner(self) -> _Runner:
        # Greedy search and sampling simply run past the limit. A higher limit would change which beam
        # wins, so beams are continued afterwards.
        settings = self.settings
        if settings.num_beams == 1:
            settings = replace(settings, max_new_tokens=settings.max_new_tokens + LOOKAHEAD_TOKENS)
        return _runner_for(self.model, self.tokenizer, settings, self.scored)

    def _search(self, texts: list[str], rows: list[list[int]], stream: Stream | None) -> list[list[Candidate]] | None:
        """Each row's outputs, or None if the memory ran out."""
        try:
            self.runner = self.runner or self._new_runner()
            found = self.runner(rows, stream, *self._restrictions(texts))
            if self.settings.num_beams > 1:
                _continue_cut_beams(self.runner, rows, found, self.settings.max_new_tokens)
            candidates = [list(map(self._candidate, hypotheses)) for hypotheses in found]
            if self.scored:
                self._add_probabilities(rows, found, candidates)
            return candidates
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error):
                raise
        # Only here is the error gone, whose traceback holds the batch's tensors. The runner has more.
        self.runner = None
        release_memory()
        return None

    def _restrictions(self, texts: list[str]) -> list[list[Restriction]]:
        """The runner's further argument, if there is any. Only torch's takes one."""
        if not self.restrictor:
            return []
        protected = [text.protected if isinstance(text, Piece) else None for text in texts]
        return [list(map(self.restrictor.restriction, map(self.prefixes.removed_from, texts), protected))]

    def _candidate(self, hypothesis: Hypothesis) -> Candidate:
        text = output_text(self.tokenizer, hypothesis.ids, self.settings)
        if self.restrictor:
            text = self.restrictor.as_listed(text, hypothesis.ids)
        return Candidate(text, math.nan if hypothesis.score is None else hypothesis.score)

    def _add_probabilities(
        self, rows: list[list[int]], found: list[list[Hypothesis]], candidates: list[list[Candidate]]
    ) -> None:
        """The model reads its outputs once more, as a search's own scores have penalties in them, or lack tokens."""
        settings = self.settings
        inputs = [row for row, hypotheses in zip(rows, found, strict=True) for _ in hypotheses]
        outputs = list(chain.from_iterable(candidates))
        all_ids = []
        for (ids, _), output in zip(chain.from_iterable(found), outputs, strict=True):
            has_ended = not output.cut and cut_after_stop(output.text, settings.stop_strings) is None
            all_ids.append(ids[: settings.max_new_tokens] + [self.tokenizer.eos_token_id] * has_ended)
        for output, ids, values in zip(
            outputs, all_ids, token_log_probabilities(self.model, inputs, all_ids), strict=True
        ):
            words = scored_words(self.tokenizer, output.text, ids, values) if settings.word_scores else None
            output.with_probabilities(math.fsum(values), words)

    def _halved(self, waiting: deque[list[int]], inputs: list[list[int]]) -> deque[list[int]]:
        """The waiting inputs in new batches, which have at most half the tokens of the first."""
        failed = waiting[0]
        size = len(failed) // 2
        message = f"the memory ran out for a batch of {len(failed)} texts, so the batch is halved to {size}"
        warnings.warn(f"{message}; a lower --batch-size avoids the failed try", stacklevel=1)

        indices = [index for batch in waiting for index in batch]
        lengths = [len(inputs[index]) for index in indices]
        batches = length_batches(lengths, self.settings.batch_size, size * lengths[0], 1.0)
        return deque([indices[place] for place in batch] for batch in batches)

    def _does_not_fit(self, number: int, length: int) -> MyT5Error:
        which = f"a piece of input {number + 1:,}" if self.settings.chunk else f"input {number + 1:,}"
        return out_of_memory_error(
            f"the memory ran out for {which} alone, which has {length:,} tokens; {how_to_shorten(self.settings)}, "
            "or use fewer beams or outputs, a lower --max-new-tokens, or another --device"
        )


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


def blank_output(text: str, settings: GenerationSettings, scored: bool) -> Candidate:
    """The output for a text that the model does not get."""
    return Candidate(text, 0.0).with_probabilities(0.0 if scored else None, [] if settings.word_scores else None)
