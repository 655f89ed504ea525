"""Our own loop for greedy search and sampling.

It chooses the tokens that `model.generate` would. But it drops each row from the batch as soon as
that row is finished, and in greedy search it checks drafts (see `drafts.py`). Tokens that a restriction leaves no
choice about are a draft that is sure to be right.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from statistics import median_high
from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from myt5_hf.decoding.decoders import DirectDecoder, decoder_for, order_with_fewest_moves
from myt5_hf.decoding.drafts import Copier, DraftPlanner
from myt5_hf.decoding.processors import Processor, Processors, fetch
from myt5_hf.decoding.projections import has_only_avx2
from myt5_hf.decoding.restrictions.tokens import Restriction
from myt5_hf.decoding.settings import GenerationSettings, Hypothesis
from myt5_hf.decoding.stops import Watcher

if TYPE_CHECKING:
    from transformers import PreTrainedModel

# A token and its log-probability.
_Choice = tuple[int, float]

# The given beginnings of outputs are read in passes of about so many tokens, which bounds the memory.
_READING_TOKENS = 256
_MOST_FORCED_TOKENS = 64


@dataclass
class GrowingOutput:
    """One row's output as it grows."""

    source: Sequence[int]
    """The input's ids."""
    limit: int
    """The most tokens to write."""
    watcher: Watcher | None = None
    """Sees each token, and says whether to stop."""
    _: KW_ONLY
    restriction: Restriction | None = None
    ids: list[int] = field(default_factory=list)
    """The tokens so far. If a batch starts with some, all its outputs must have equally many."""
    log_probability: float = 0.0
    scored_tokens: int = 0
    finished: bool = False

    def take(self, token: int, log_probability: float | None) -> int:
        """Adds a choice to the score, if the search keeps one, and returns the token to write."""
        if log_probability is not None:
            self.log_probability += log_probability
            self.scored_tokens += 1
        return token

    def append(self, token: int, eos_id: int | None) -> None:
        """Writes a token, and notes whether the output ends with it."""
        is_stopped = self.watcher is not None and self.watcher(token)
        if token == eos_id:
            self.finished = True
        else:
            self.ids.append(token)
            self.finished = is_stopped or len(self.ids) == self.limit

    def hypothesis(self) -> Hypothesis:
        """The ids, with their mean log-probability if the search kept scores."""
        if not self.scored_tokens:
            return Hypothesis(self.ids, None)
        return Hypothesis(self.ids, self.log_probability / self.scored_tokens)


class Search:
    """Greedy search or sampling with one model, for one batch after another.

    Args:
        model: A T5 or mT5 model in evaluation mode.
        settings: How to search. Each `GrowingOutput` has its own limit and its own stop strings.
        processors: Logits processors, which run after the penalties.
        scored: Sum each output's log-probability.
        direct: Compute straight from the weights if the model allows it.
    """

    def __init__(
        self,
        model: PreTrainedModel,
        settings: GenerationSettings,
        processors: Sequence[Processor],
        scored: bool = False,
        direct: bool = True,
    ) -> None:
        self.config = model.config
        self.settings = settings
        self.scored = scored
        self.passes = 0
        self.processors = Processors(model, settings, processors)
        self.decoder = decoder_for(model, direct)

        self.planner: DraftPlanner | None = None
        if settings.draft and not settings.do_sample and self.decoder.takes_drafts:
            is_compiled = isinstance(self.decoder, DirectDecoder) and self.decoder.compiled_pass is not None
            self.planner = _planner_for(model.device, is_compiled)

    def run(self, outputs: Sequence[GrowingOutput]) -> None:
        """Writes all the outputs to their ends, as one batch."""
        self.decoder.start([output.source for output in outputs])
        # The ids so far once more, as the matrix that logits processors read.
        shape = (len(outputs), max(output.limit for output in outputs) + 2)
        self.written = np.full(shape, self.config.decoder_start_token_id, np.int64)
        self._read_beginnings(outputs)
        self.copiers: list[Copier] = []
        if self.planner:
            self.copiers = [Copier(output.source) for output in outputs]

        # A "row" is an index into `outputs`. A "place" is an index into the decoder's batch, which
        # holds only the rows in `live`.
        live = list(range(len(outputs)))
        while live:
            tokens = self._decoder_inputs(outputs, live)
            logits = self.decoder.logits(tokens, [len(outputs[row].ids) for row in live])
            self.passes += 1
            self._accept(outputs, live, tokens, logits.to(self.processors.device, torch.float32))

            if not self.scored:
                self._end_forced_outputs([outputs[row] for row in live])
            kept = [place for place, row in enumerate(live) if not outputs[row].finished]
            if 0 < len(kept) < len(live):
                kept = order_with_fewest_moves(kept)
                self.decoder.keep(kept)
            live = [live[place] for place in kept]
        self.decoder.end()

    def _read_beginnings(self, outputs: Sequence[GrowingOutput]) -> None:
        """Fills the decoder's cache for the ids that the outputs start with, if they have any."""
        length = len(outputs[0].ids)
        self.written[:, 1 : length + 1] = [output.ids for output in outputs]
        step = max(_READING_TOKENS // len(outputs), 1)
        for start in range(0, length, step):
            tokens = self.written[:, start : min(start + step, length)].tolist()
            self.decoder.logits(tokens, [start] * len(outputs))

    def _decoder_inputs(self, outputs: Sequence[GrowingOutput], live: list[int]) -> list[list[int]]:
        """Each live row's last token, followed by its draft. All drafts are padded to one length."""
        start = self.config.decoder_start_token_id
        draft_length = 0
        if self.planner:
            draft_length = self.planner.length([self.copiers[row] for row in live])

        forced = [self._forced(outputs[row]) if self.decoder.takes_drafts else [] for row in live]
        # A longer draft would be mostly padding.
        draft_length = max(draft_length, median_high(map(len, forced)))

        inputs = []
        for row, sure in zip(live, forced, strict=True):
            tokens = outputs[row].ids[-1:] or [start]
            if draft_length:
                guess = list(self.copiers[row].guess(draft_length)) if self.planner else []
                draft = guess if guess[: len(sure)] == sure else sure[:draft_length]
                tokens += draft
                tokens += [start] * (draft_length - len(draft))
            inputs.append(tokens)
        return inputs

    def _forced(self, output: GrowingOutput) -> list[int]:
        return output.restriction.forced(output.ids, _MOST_FORCED_TOKENS) if output.restriction else []

    def _end_forced_outputs(self, outputs: Sequence[GrowingOutput]) -> None:
        """Writes the rest of each output that has no choice left, for which the model is not needed."""
        eos_id = self.config.eos_token_id
        for output in outputs:
            rest = [] if output.finished else self._forced(output)
            for token in rest if rest[-1:] == [eos_id] else ():
                if not output.finished:
                    output.append(output.take(token, None), eos_id)

    def _accept(
        self,
        outputs: Sequence[GrowingOutput],
        live: list[int],
        tokens: list[list[int]],
        logits: Tensor,
    ) -> None:
        """Chooses a token at each position of a pass, as if that position were a step of its own.

        The logits at a position assume the draft up to there. So a row moves on to the next position
        only if the token that it chose is the one in its draft.
        """
        chosen_ahead = None
        if self.planner and logits.device.type != "cpu":
            chosen_ahead = self._choose_ahead(outputs, live, tokens, logits)

        # In the order of the outputs, so that what a seed draws does not depend on their places.
        on_draft = sorted(range(len(live)), key=live.__getitem__)
        for position in range(logits.shape[1]):
            # Drafts put rows at different lengths, and processors take rows of one length.
            places_by_length: dict[int, list[int]] = {}
            for place in on_draft:
                length = len(outputs[live[place]].ids) if self.processors else 0
                places_by_length.setdefault(length, []).append(place)

            on_draft = []
            for length, places in places_by_length.items():
                rows = [live[place] for place in places]
                group = [outputs[row] for row in rows]
                if chosen_ahead:
                    chosen = self._take(group, [chosen_ahead[place, position] for place in places])
                else:
                    chosen = self._choose(group, self.written[rows, : length + 1], logits[places, position])
                if self.processors:
                    self.written[rows, length + 1] = chosen

                for place, row, token in zip(places, rows, chosen, strict=True):
                    outputs[row].append(token, self.config.eos_token_id)
                    if self.planner:
                        self.planner.observe(self.copiers[row], token)
                    drafted = tokens[place][position + 1 : position + 2]  # empty at the draft's end
                    if drafted == [token] and not outputs[row].finished:
                        on_draft.append(place)
            if not on_draft:
                return

    def _choose(self, outputs: Sequence[GrowingOutput], written: NDArray[np.int64], scores: Tensor) -> list[int]:
        """The next token of each of these outputs."""
        allowed = [output.restriction.allowed(output.ids) for output in outputs if output.restriction]
        return self._take(outputs, _fetch_choices(*self._pick(written, scores, allowed)))

    def _choose_ahead(
        self,
        outputs: Sequence[GrowingOutput],
        live: list[int],
        tokens: list[list[int]],
        logits: Tensor,
    ) -> dict[tuple[int, int], _Choice]:
        """The choice at every place and position of a pass, if the draft is right up to there.

        Some will not be used. But a GPU is waited for only once, and not for each position and length.
        """
        written = [[self.config.decoder_start_token_id, *outputs[row].ids] for row in live]
        cells_by_length: dict[int, list[tuple[int, int]]] = {}
        for place, ids in enumerate(written):
            for position in range(logits.shape[1]):
                # Only processors need rows of one length.
                length = len(ids) + position if self.processors else 0
                cells_by_length.setdefault(length, []).append((place, position))
            ids += tokens[place][1:]

        picks = []
        for length, cells in cells_by_length.items():
            places, positions = map(list, zip(*cells, strict=True))
            so_far = np.array([written[place][:length] for place in places], np.int64)
            allowed = [
                restriction.allowed(outputs[live[place]].ids, tokens[place][1 : position + 1])
                for place, position in cells
                if (restriction := outputs[live[place]].restriction)
            ]
            picks.append(self._pick(so_far, logits[places, positions], allowed))
        chosen, log_probabilities = map(torch.cat, zip(*picks, strict=True))
        all_cells = [cell for cells in cells_by_length.values() for cell in cells]
        return dict(zip(all_cells, _fetch_choices(chosen, log_probabilities), strict=True))

    def _pick(self, written: NDArray[np.int64], scores: Tensor, allowed: Sequence[int]) -> tuple[Tensor, Tensor]:
        """A column with each row's next token, and one with its log-probability, which is 0 if not needed."""
        # An output's score is the model's own, from before the processors.
        log_probabilities = scores.log_softmax(-1) if self.scored else None
        scores = self.processors(written, scores, allowed)

        if self.settings.do_sample:  # noqa: SIM108
            chosen = scores.softmax(-1).multinomial(1)
        else:
            chosen = scores.argmax(-1, keepdim=True)

        if log_probabilities is None:
            return chosen, torch.zeros_like(chosen, dtype=torch.float32)
        return chosen, log_probabilities.gather(1, chosen)

    def _take(self, outputs: Sequence[GrowingOutput], choices: list[_Choice]) -> list[int]:
        """Adds each choice to its output's score, and returns the tokens to write."""
        chosen = zip(outputs, choices, strict=True)
        return [output.take(token, score if self.scored else None) for output, (token, score) in chosen]


def _fetch_choices(tokens: Tensor, log_probabilities: Tensor) -> list[_Choice]:
    rows = zip(*fetch(tokens, log_probabilities), strict=True)
    return [(token, log_probability) for (token,), (log_probability,) in rows]


def _planner_for(device: torch.device, is_compiled: bool) -> DraftPlanner:
    """A planner that knows what a pass costs on this device, in the compiled decoder or in torch."""
    if device.type != "cpu":
        return DraftPlanner(free_rows=256)
    if is_compiled:
        return DraftPlanner(free_rows=12 if has_only_avx2() else 16)
    if has_only_avx2():
        return DraftPlanner(free_rows=12, lone_row_cost=0.65)
    return DraftPlanner(free_rows=20, lone_row_cost=0.75)
