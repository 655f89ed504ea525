"""Our own loop for greedy search and sampling.

It chooses the tokens that `model.generate` would. But it drops each row from the batch as soon as
that row is finished, and in greedy search it checks drafts (see `drafts.py`).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from transformers import (
    MinNewTokensLengthLogitsProcessor,
    NoRepeatNGramLogitsProcessor,
    RepetitionPenaltyLogitsProcessor,
    TemperatureLogitsWarper,
    TopKLogitsWarper,
    TopPLogitsWarper,
)

from myt5_hf.decoding.decoders import DirectDecoder, LayeredDecoder, can_run_directly
from myt5_hf.decoding.drafts import Copier, DraftPlanner
from myt5_hf.decoding.settings import GenerationSettings, Hypothesis
from myt5_hf.decoding.stops import Watcher

if TYPE_CHECKING:
    from transformers import PreTrainedModel

# A logits processor: from the ids so far and the next token's scores to new scores.
Processor = Callable[[Tensor, Tensor], Tensor]

# Scores of so few ids are faster to fetch from a GPU once than to work on there.
_SMALL_VOCABULARY = 4096


@dataclass
class Output:
    """One row's output as it grows."""

    source: Sequence[int]
    """The input's ids."""
    limit: int
    """The most tokens to write."""
    watcher: Watcher | None = None
    """Sees each token, and says whether to stop."""
    forced: Sequence[int] | None = None
    """For timing: the tokens to take, whatever the scores."""
    ends_at_eos: bool = True
    ids: list[int] = field(default_factory=list)
    log_probability: float = 0.0
    scored_tokens: int = 0
    finished: bool = False

    def hypothesis(self) -> Hypothesis:
        """The ids, with their mean log-probability if the search kept scores."""
        if not self.scored_tokens:
            return Hypothesis(self.ids, None)
        return Hypothesis(self.ids, self.log_probability / self.scored_tokens)


class Search:
    """Greedy search or sampling with one model, for one batch after another.

    Args:
        model: A T5 or mT5 model in evaluation mode.
        settings: How to search. Each `Output` has its own limit and its own stop strings.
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

        # This is the order in which transformers runs them.
        penalties = _penalties(settings, model.config.eos_token_id)
        self.processors = [*penalties, *processors, *_sampling_filters(settings)]

        self.device = model.device
        if model.config.vocab_size <= _SMALL_VOCABULARY:
            self.device = torch.device("cpu")

        self.decoder: DirectDecoder | LayeredDecoder
        if direct and can_run_directly(model):
            self.decoder = DirectDecoder(model)
        else:
            self.decoder = LayeredDecoder(model)

        self.planner: DraftPlanner | None = None
        if settings.draft and not settings.do_sample and self.decoder.takes_drafts:
            self.planner = _planner_for(model.device)

    def run(self, outputs: list[Output]) -> None:
        """Writes all the outputs to their ends, as one batch."""
        self.decoder.start([output.source for output in outputs])
        # The ids so far once more, as the tensor that logits processors read.
        shape = (len(outputs), max(output.limit for output in outputs) + 2)
        self.written = torch.full(shape, self.config.decoder_start_token_id, device=self.device)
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
            self._accept(outputs, live, tokens, logits.to(self.device, torch.float32))

            kept = [place for place, row in enumerate(live) if not outputs[row].finished]
            if 0 < len(kept) < len(live):
                self.decoder.keep(kept)
            live = [live[place] for place in kept]

    def _decoder_inputs(self, outputs: list[Output], live: list[int]) -> list[list[int]]:
        """Each live row's last token, followed by its draft. All drafts are padded to one length."""
        start = self.config.decoder_start_token_id
        draft_length = 0
        if self.planner:
            draft_length = self.planner.length([self.copiers[row] for row in live])

        inputs = []
        for row in live:
            tokens = outputs[row].ids[-1:] or [start]
            if draft_length:
                draft = self.copiers[row].guess(draft_length)
                tokens += draft
                tokens += [start] * (draft_length - len(draft))
            inputs.append(tokens)
        return inputs

    def _accept(
        self,
        outputs: list[Output],
        live: list[int],
        tokens: list[list[int]],
        logits: Tensor,
    ) -> None:
        """Chooses a token at each position of a pass, as if that position were a step of its own.

        The logits at a position assume the draft up to there. So a row moves on to the next position
        only if the token that it chose is the one in its draft.
        """
        on_draft = list(range(len(live)))
        for position in range(logits.shape[1]):
            # Drafts put rows at different lengths, and processors take rows of one length.
            places_by_length: dict[int, list[int]] = {}
            for place in on_draft:
                places_by_length.setdefault(len(outputs[live[place]].ids), []).append(place)

            on_draft = []
            for length, places in places_by_length.items():
                rows = [live[place] for place in places]
                group = [outputs[row] for row in rows]
                written = self.written[rows, : length + 1]
                chosen = self._choose(group, written, logits[places, position])
                self.written[rows, length + 1] = torch.tensor(chosen, device=self.device)

                for place, row, token in zip(places, rows, chosen, strict=True):
                    self._append(outputs[row], token)
                    if self.planner:
                        self.planner.observe(self.copiers[row], token)
                    drafted = tokens[place][position + 1 : position + 2]  # empty at the draft's end
                    if drafted == [token] and not outputs[row].finished:
                        on_draft.append(place)
            if not on_draft:
                return

    def _choose(self, outputs: list[Output], written: Tensor, scores: Tensor) -> list[int]:
        """The next token of each of these outputs, which are all of one length."""
        # An output's score is the model's own, from before the processors.
        log_probabilities = scores.log_softmax(-1) if self.scored else None
        for processor in self.processors:
            scores = processor(written, scores)

        if self.settings.do_sample:  # noqa: SIM108
            chosen = scores.softmax(-1).multinomial(1)
        else:
            chosen = scores.argmax(-1, keepdim=True)

        if log_probabilities is not None:
            values = log_probabilities.gather(1, chosen)[:, 0].tolist()
            for output, value in zip(outputs, values, strict=True):
                output.log_probability += value
                output.scored_tokens += 1

        tokens = chosen[:, 0].tolist()
        for index, output in enumerate(outputs):
            if output.forced is not None:
                tokens[index] = output.forced[len(output.ids)]
        return tokens

    def _append(self, output: Output, token: int) -> None:
        is_stopped = output.watcher is not None and output.watcher(token)
        if output.ends_at_eos and token == self.config.eos_token_id:
            output.finished = True
        else:
            output.ids.append(token)
            output.finished = is_stopped or len(output.ids) == output.limit


def _planner_for(device: torch.device) -> DraftPlanner:
    if device.type == "cpu":
        return DraftPlanner(free_rows=20, lone_row_cost=0.75)
    return DraftPlanner(free_rows=256)


def _penalties(settings: GenerationSettings, eos_id: int) -> list[Processor]:
    processors = []
    if settings.repetition_penalty is not None and settings.repetition_penalty != 1:
        processors.append(RepetitionPenaltyLogitsProcessor(float(settings.repetition_penalty)))
    if settings.no_repeat_ngram_size:
        processors.append(NoRepeatNGramLogitsProcessor(settings.no_repeat_ngram_size))
    if settings.min_new_tokens:
        prompt_length = 1  # the decoder's start id
        minimum = MinNewTokensLengthLogitsProcessor(prompt_length, settings.min_new_tokens, eos_id)
        processors.append(minimum)
    return processors


def _sampling_filters(settings: GenerationSettings) -> list[Processor]:
    processors = []
    if settings.temperature != 1:
        processors.append(TemperatureLogitsWarper(float(settings.temperature)))
    if settings.top_k:
        processors.append(TopKLogitsWarper(settings.top_k))
    if settings.top_p < 1:
        processors.append(TopPLogitsWarper(settings.top_p))
    return processors
