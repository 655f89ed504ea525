"""Greedy search and sampling. Unlike `model.generate`, it drops each row as soon as it is finished."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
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

_PASS_COSTS = {"cpu": (20, 0.75), "accelerator": (256, 1.0)}  # for `DraftPlanner`
# Scores of so few ids are quicker to fetch from a GPU once than to work on there.
_SMALL_VOCABULARY = 4096
Watcher = Callable[[int], bool]


@dataclass
class Output:
    """One row's output as it grows."""

    source: Sequence[int]
    limit: int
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
        return Hypothesis(self.ids, self.log_probability / self.scored_tokens if self.scored_tokens else None)


def _score_changers(settings: GenerationSettings, eos: Any) -> tuple[list[Any], list[Any]]:
    """What comes before the caller's processors and what comes after, in transformers' order."""
    before, after = [], []
    if settings.repetition_penalty not in (None, 1):
        before.append(RepetitionPenaltyLogitsProcessor(float(settings.repetition_penalty or 1)))
    if settings.no_repeat_ngram_size:
        before.append(NoRepeatNGramLogitsProcessor(settings.no_repeat_ngram_size))
    if settings.min_new_tokens:
        before.append(MinNewTokensLengthLogitsProcessor(1, settings.min_new_tokens, eos))
    after += [TemperatureLogitsWarper(float(settings.temperature))] if settings.temperature != 1 else []
    after += [TopKLogitsWarper(settings.top_k)] if settings.top_k else []
    return before, after + ([TopPLogitsWarper(settings.top_p)] if settings.top_p < 1 else [])


class Search:
    def __init__(
        self,
        model: Any,
        settings: GenerationSettings,
        processors: Sequence[Any],
        scored: bool = False,
        direct: bool = True,
    ) -> None:
        self.config, self.settings, self.scored = model.config, settings, scored
        self.decoder: Any = (DirectDecoder if direct and can_run_directly(model) else LayeredDecoder)(model)
        before, after = _score_changers(settings, model.config.eos_token_id)
        self.processors = [*before, *processors, *after]
        self.device = torch.device("cpu") if model.config.vocab_size <= _SMALL_VOCABULARY else model.device
        drafts = settings.draft and not settings.do_sample and self.decoder.takes_drafts
        self.planner = DraftPlanner(*_PASS_COSTS.get(model.device.type, _PASS_COSTS["accelerator"])) if drafts else None
        self.passes = 0

    def run(self, outputs: list[Output]) -> None:
        start = self.config.decoder_start_token_id
        self.decoder.start([output.source for output in outputs])
        self.written = torch.full(
            (len(outputs), max(output.limit for output in outputs) + 2), start, device=self.device
        )
        self.copiers = [Copier(output.source) for output in outputs] if self.planner else []
        live = list(range(len(outputs)))
        while live:
            length = self.planner.length([self.copiers[row] for row in live]) if self.planner else 0
            tokens = []
            for row in live:
                guess = self.copiers[row].guess(length) if length else ()
                tokens.append([*(outputs[row].ids[-1:] or [start]), *guess, *[start] * (length - len(guess))])
            logits = self.decoder.logits(tokens, [len(outputs[row].ids) for row in live])
            self.passes += 1
            self._accept(outputs, live, tokens, logits.to(self.device, torch.float32))
            kept = [place for place, row in enumerate(live) if not outputs[row].finished]
            if 0 < len(kept) < len(live):
                self.decoder.keep(kept)
            live = [live[place] for place in kept]

    def _accept(self, outputs: list[Output], live: list[int], tokens: list[list[int]], logits: torch.Tensor) -> None:
        """Chooses a token at each position, as if it were a step of its own, until one is not the guess."""
        going = list(range(len(live)))
        for position in range(logits.shape[1]):
            by_length: dict[int, list[int]] = {}  # processors take rows of one length
            for place in going:
                by_length.setdefault(len(outputs[live[place]].ids), []).append(place)
            going = []
            for length, places in by_length.items():
                rows = [live[place] for place in places]
                chosen = self._choose(
                    [outputs[row] for row in rows], self.written[rows, : length + 1], logits[places, position]
                )
                self.written[rows, length + 1] = torch.tensor(chosen, device=self.device)
                for place, row, token in zip(places, rows, chosen, strict=True):
                    self._append(outputs[row], token)
                    if self.planner:
                        self.planner.observe(self.copiers[row], token)
                    if not outputs[row].finished and tokens[place][position + 1 : position + 2] == [token]:
                        going.append(place)
            if not going:
                return

    def _choose(self, outputs: list[Output], written: torch.Tensor, scores: torch.Tensor) -> list[int]:
        log_probabilities = scores.log_softmax(-1) if self.scored else None
        for processor in self.processors:
            scores = processor(written, scores)
        chosen = scores.softmax(-1).multinomial(1) if self.settings.do_sample else scores.argmax(-1, keepdim=True)
        if log_probabilities is not None:
            for output, value in zip(outputs, log_probabilities.gather(1, chosen)[:, 0].tolist(), strict=True):
                output.log_probability += value
                output.scored_tokens += 1
        pairs = zip(outputs, chosen[:, 0].tolist(), strict=True)
        return [token if output.forced is None else output.forced[len(output.ids)] for output, token in pairs]

    def _append(self, output: Output, token: int) -> None:
        stops = bool(output.watcher and output.watcher(token))
        if output.ends_at_eos and token == self.config.eos_token_id:
            output.finished = True
        else:
            output.ids.append(token)
            output.finished = stops or len(output.ids) == output.limit
