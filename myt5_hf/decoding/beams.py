"""Our own loop for beam search.

It finds the outputs and scores that `model.generate` would, by the rules in `beam_rules.py`. But an
input's beams share its encoder states, an input leaves the batch as soon as its search is over, and a
beam that branches copies only the part of the cache in which it differs.

Each input has `num_beams` rows in the decoder's batch, next to each other and in no order of rank.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from myt5_hf.decoding.beam_rules import Beam, BeamRules
from myt5_hf.decoding.decoders import decoder_for, order_with_fewest_moves
from myt5_hf.decoding.processors import Processor, Processors, allowed_tokens, fetch
from myt5_hf.decoding.restrictions.tokens import Restriction
from myt5_hf.decoding.settings import GenerationSettings, Hypothesis
from myt5_hf.errors import MyT5Error

if TYPE_CHECKING:
    from transformers import PreTrainedModel


class _Candidate(NamedTuple):
    """A beam with one more token."""

    parent: int
    """The beam's row in the batch."""
    token: int
    log_probability: float


class BeamSearch:
    """Beam search with one model, for one batch after another.

    Args:
        model: A T5 or mT5 model in evaluation mode.
        settings: How to search. They must not ask for sampling.
        processors: Logits processors, which run after the penalties.
        stops: Takes rows of ids, from the decoder's start id on, and says which hold a stop string.
        direct: Compute straight from the weights if the model allows it.
    """

    def __init__(
        self,
        model: PreTrainedModel,
        settings: GenerationSettings,
        processors: Sequence[Processor],
        stops: Callable[[Tensor], Tensor] | None = None,
        direct: bool = True,
    ) -> None:
        assert not settings.do_sample
        self.config = model.config
        self.settings = settings
        self.stops = stops
        self.rules = BeamRules(settings)
        self.processors = Processors(model, settings, processors)
        self.decoder = decoder_for(model, direct)
        self.passes = 0

    def run(self, inputs: Sequence[Sequence[int]], restrictions: Sequence[Restriction] = ()) -> list[list[Hypothesis]]:
        """Each input's hypotheses, best first."""
        width = self.settings.num_beams
        self.decoder.start(inputs, width)
        # Each row's ids so far, and their log-probability. At first an input has only one beam. A
        # row that holds no beam has the log-probability -inf, so it is never continued.
        self.written = np.full((len(inputs) * width, 1), self.config.decoder_start_token_id, np.int64)
        log_probabilities = [0.0, *[-math.inf] * (width - 1)] * len(inputs)
        finished: list[list[Beam]] = [[] for _ in inputs]

        # The inputs that are still in the batch, by their place in it.
        live = list(range(len(inputs)))
        while True:
            running = {}
            restricting = [restrictions[index] for index in live] if restrictions else []
            for place, candidates in enumerate(self._best_candidates(log_probabilities, restricting)):
                if beams := self._advance(candidates, finished[live[place]]):
                    running[place] = self._in_rows(beams, place * width)
            if not running:
                self.decoder.end()
                return [self._hypotheses(beams) for beams in finished]

            kept = order_with_fewest_moves(list(running))
            self._continue_with(kept, [running[place] for place in kept])
            log_probabilities = [beam.log_probability for place in kept for beam in running[place]]
            live = [live[place] for place in kept]

    def _best_candidates(
        self, log_probabilities: list[float], restrictions: Sequence[Restriction]
    ) -> list[list[_Candidate]]:
        """Runs the decoder, and gives the best ways to continue each input's beams, best first."""
        width = self.settings.num_beams
        rows, length = self.written.shape
        device = self.processors.device
        so_far = torch.tensor(log_probabilities, dtype=torch.float32, device=device)
        logits = self.decoder.logits(self.written[:, -1:].tolist(), [length - 1] * rows)
        self.passes += 1

        # Unlike in greedy search, transformers runs the processors after the softmax.
        scores = logits[:, 0].to(device, torch.float32).log_softmax(-1)
        allowed = allowed_tokens(restrictions, self.written) if restrictions else ()
        scores = self.processors(self.written, scores, allowed) + so_far[:, None]
        # Each beam may end here, so twice as many are needed to be sure of enough that do not.
        best = scores.reshape(rows // width, -1).topk(2 * width)

        found = []
        for place, (indices, values) in enumerate(zip(*fetch(best.indices, best.values), strict=True)):
            candidates = []
            for index, value in zip(indices, values, strict=True):
                if math.isnan(value):
                    raise MyT5Error("the model's scores are NaN; if it runs in fp16, use bf16 or fp32")
                beam, token = divmod(index, scores.shape[1])
                if value > -math.inf:
                    candidates.append(_Candidate(place * width + beam, token, value))
            found.append(candidates)
        return found

    def _advance(self, candidates: list[_Candidate], finished: list[Beam]) -> list[_Candidate]:
        """Adds one input's candidates that end to `finished`, and returns its next beams, best first.

        It returns none if the input's search is over.
        """
        width = self.settings.num_beams
        steps = self.written.shape[1]
        running = []
        for rank, candidate in enumerate(candidates):
            is_eos = candidate.token == self.config.eos_token_id
            ends = is_eos or steps == self.settings.max_new_tokens or self._is_stopped(candidate)
            if not ends:
                running.append(candidate)
            elif rank < width:  # the others are only there to fill the beams
                ids = self.written[candidate.parent, 1:].tolist()
                if not is_eos:
                    ids.append(candidate.token)
                finished[:] = self.rules.ranked([*finished, Beam(ids, candidate.log_probability, is_eos)])
            if len(running) == width:
                break
        if running and self.rules.is_over(finished, running[0].log_probability, steps):
            return []
        return running

    def _is_stopped(self, candidate: _Candidate) -> bool:
        if self.stops is None:
            return False
        ids = np.append(self.written[candidate.parent], candidate.token)
        return bool(self.stops(torch.from_numpy(ids)[None]))

    def _in_rows(self, beams: list[_Candidate], first_row: int) -> list[_Candidate]:
        """One input's next beams, one for each of its rows. Where it can, a beam stays in its parent's row."""
        width = self.settings.num_beams
        # A row without a beam repeats the best one, so that processors see only ids that they allowed.
        no_beam = beams[0]._replace(log_probability=-math.inf)
        staying = {}
        moving = [no_beam] * (width - len(beams))
        for beam in beams:
            if beam.parent in staying:
                moving.append(beam)
            else:
                staying[beam.parent] = beam
        return [staying.get(row) or moving.pop() for row in range(first_row, first_row + width)]

    def _continue_with(self, kept: list[int], beams: list[list[_Candidate]]) -> None:
        """Keeps only the inputs at these places, and puts each one's next beams in its rows."""
        width = self.settings.num_beams
        if len(kept) * width < len(self.written):
            self.decoder.keep(kept)
        rows = [place * width + beam for place in kept for beam in range(width)]
        before = self.written[rows]

        # The inputs may have changed places, and the parents with them.
        parents = [place * width + beam.parent % width for place, group in enumerate(beams) for beam in group]
        after = before[parents]
        self.decoder.branch(parents, _common_lengths(before, after))
        tokens = [beam.token for group in beams for beam in group]
        self.written = np.column_stack([after, tokens])

    def _hypotheses(self, finished: list[Beam]) -> list[Hypothesis]:
        wanted = self.settings.num_return_sequences
        if len(finished) < wanted:
            raise MyT5Error(
                f"beam search found {len(finished)} outputs for an input, and needs {wanted}; "
                "the bans, penalties, restrictions and limits allow no more"
            )
        return self.rules.hypotheses(finished)


def _common_lengths(ids: NDArray[np.int64], other_ids: NDArray[np.int64]) -> list[int]:
    """For each row, the number of ids before the first that differs."""
    return np.logical_and.accumulate(ids == other_ids, axis=1).sum(axis=1).tolist()
