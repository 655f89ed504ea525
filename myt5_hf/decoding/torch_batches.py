"""The torch back end: runs batches of ids by our own search, or by transformers' where ours cannot.

transformers' `generate` samples within beam search, and serves peft models that learn prompts.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from typing import TYPE_CHECKING, Any

import torch
from transformers import GenerationConfig, LogitsProcessorList, StoppingCriteria

from myt5_hf.decoding.beams import BeamSearch
from myt5_hf.decoding.constraints import (
    BannedWordsLogitsProcessor,
    StopStringsCriteria,
    ValidCodesLogitsProcessor,
)
from myt5_hf.decoding.decoders import decoder_for
from myt5_hf.decoding.encoder import attention_in_blocks
from myt5_hf.decoding.processors import Processor, restricted
from myt5_hf.decoding.restrictions.tokens import Restriction
from myt5_hf.decoding.search import GrowingOutput, Search
from myt5_hf.decoding.settings import GenerationSettings, Hypothesis, search_entries, stored_settings
from myt5_hf.decoding.stops import LOOKAHEAD_TOKENS, Stream, token_watcher
from myt5_hf.model.adapters import learns_prompts
from myt5_hf.model.batching import pad_rows
from myt5_hf.model.devices import without_cudnn_attention
from myt5_hf.model.modes import without_dropout
from myt5_hf.tokenizer.plain import codec_of

if TYPE_CHECKING:
    from transformers import PreTrainedModel, PreTrainedTokenizerBase
    from transformers.utils import ModelOutput

_SCORED_TOKENS = 512


class BatchRunner:
    """Turns batches of input ids into hypotheses, with one model and one set of settings.

    Args:
        model: A T5 or mT5 model, or a peft model around one.
        settings: How to search.
        processors: Logits processors, which run after the penalties.
        tokenizer: Needed only for stop strings.
        scored: Give each hypothesis its score. Beams may have one anyway.
    """

    def __init__(
        self,
        model: PreTrainedModel,
        settings: GenerationSettings,
        processors: Sequence[Processor],
        tokenizer: PreTrainedTokenizerBase | None = None,
        scored: bool = False,
    ) -> None:
        self.model = model
        self.settings = settings
        self.processors = processors
        self.tokenizer = tokenizer
        self.scored = scored
        self.stops: StopStringsCriteria | None = None
        if settings.stop_strings:
            self.stops = StopStringsCriteria(tokenizer, settings.stop_strings, normalise=settings.normalise)

        self.search: Search | BeamSearch | None = None
        if learns_prompts(model):
            return
        with inferring(model):
            if settings.num_beams == 1:
                self.search = Search(model, settings, processors, scored)
            elif not settings.do_sample:
                self.search = BeamSearch(model, settings, processors, self.stops)

    @classmethod
    def for_tokenizer(
        cls,
        model: PreTrainedModel,
        tokenizer: PreTrainedTokenizerBase,
        settings: GenerationSettings,
        scored: bool,
    ) -> BatchRunner:
        """A runner with the processors that the settings ask for: banned words and valid codes."""
        processors: list[Processor] = []
        if settings.banned_words:
            processors.append(BannedWordsLogitsProcessor(tokenizer, settings.banned_words))
        if settings.constrained and codec_of(tokenizer) is not None and not settings.is_restricted:
            # It is not told the limit, or it would make the model invent an end that fits.
            processors.append(ValidCodesLogitsProcessor(tokenizer))
        return cls(model, settings, processors, tokenizer, scored)

    def __call__(
        self, rows: Sequence[Sequence[int]], stream: Stream | None = None, restrictions: Sequence[Restriction] = ()
    ) -> list[list[Hypothesis]]:
        """Each row's hypotheses. If there are `restrictions`, each row has one."""
        with inferring(self.model):
            if isinstance(self.search, BeamSearch):
                return self.search.run(rows, restrictions)
            if self.search is None:
                found = self._search_in_transformers(rows, stream, restrictions)
            else:
                outputs = self._empty_outputs(rows, stream, restrictions)
                self.search.run(outputs)
                found = [output.hypothesis() for output in outputs]
        count = self.settings.num_return_sequences
        return [found[start : start + count] for start in range(0, len(found), count)]

    def look_ahead(self, rows: Sequence[Sequence[int]], outputs: Sequence[Sequence[int]]) -> list[list[int]]:
        """Outputs that reached the limit, each with the tokens that greedy search would add next."""
        greedy = GenerationSettings(
            max_new_tokens=LOOKAHEAD_TOKENS,
            repetition_penalty=self.settings.repetition_penalty,
            no_repeat_ngram_size=self.settings.no_repeat_ngram_size,
            draft=False,
        )
        if not learns_prompts(self.model):
            longer = []
            for row, ids in zip(rows, outputs, strict=True):
                longer.append(GrowingOutput(row, len(ids) + LOOKAHEAD_TOKENS, ids=list(ids)))
            with inferring(self.model):
                Search(self.model, greedy, self.processors).run(longer)
            return [output.ids for output in longer]

        start = self.model.config.decoder_start_token_id
        written = torch.tensor([[start, *ids] for ids in outputs], device=self.model.device)
        with inferring(self.model):
            result = self._generate(
                rows, greedy, decoder_input_ids=written, logits_processor=LogitsProcessorList(self.processors)
            )
        return [self._before_eos(ids) for ids in result.sequences[:, 1:].tolist()]

    def _empty_outputs(
        self, rows: Sequence[Sequence[int]], stream: Stream | None, restrictions: Sequence[Restriction]
    ) -> list[GrowingOutput]:
        """An output for each row, or for each of its samples."""
        settings = self.settings
        outputs = []
        for row, restriction in zip_longest(rows, restrictions):
            limit = self._limit([restriction] if restriction else [])
            for _ in range(settings.num_return_sequences):
                watcher = token_watcher(self.tokenizer, settings.stop_strings, stream, bool(settings.form))
                outputs.append(GrowingOutput(row, limit, watcher, restriction=copy(restriction)))
        return outputs

    def _limit(self, restrictions: Sequence[Restriction]) -> int:
        """Room is set aside for so many tokens, so it is no more than restricted outputs can take."""
        limit = self.settings.max_new_tokens
        return min(limit, max((restriction.longest + 1 for restriction in restrictions), default=limit))

    def _search_in_transformers(
        self, rows: Sequence[Sequence[int]], stream: Stream | None, restrictions: Sequence[Restriction]
    ) -> list[Hypothesis]:
        settings = replace(self.settings, max_new_tokens=self._limit(restrictions))
        criteria: list[StoppingCriteria] = []
        if self.stops:
            criteria.append(self.stops)
        if stream:
            criteria.append(_Streaming(stream))

        result = self._generate(
            rows,
            settings,
            logits_processor=LogitsProcessorList(
                [*self.processors, *([partial(restricted, restrictions)] if restrictions else [])]
            ),
            stopping_criteria=criteria,
            output_scores=self.scored,
            output_logits=self.scored and settings.num_beams == 1,
        )
        found = [self._before_eos(ids) for ids in result.sequences[:, 1:].tolist()]
        return list(map(Hypothesis, found, self._scores(result, found)))

    def _generate(self, rows: Sequence[Sequence[int]], settings: GenerationSettings, **more: object) -> ModelOutput:
        """Calls `model.generate` with these settings, and with `more` of its arguments."""
        model = self.model
        ids, mask = pad_rows(rows, model.config.pad_token_id, model.device)
        with attention_in_blocks(model, ids.shape[1]):
            return model.generate(
                input_ids=ids,
                attention_mask=mask,
                **_default_arguments(model) | _transformers_arguments(settings) | more,
            )

    def _before_eos(self, ids: list[int]) -> list[int]:
        eos_id = self.model.config.eos_token_id
        if eos_id in ids:
            return ids[: ids.index(eos_id)]
        return ids

    def _scores(self, result: ModelOutput, found: list[list[int]]) -> Sequence[float | None]:
        if not self.scored:
            return [None] * len(found)
        if self.settings.num_beams > 1:
            return result.sequences_scores.tolist()
        log_probabilities = torch.stack(result.logits, 1).log_softmax(-1)
        of_chosen = log_probabilities.gather(2, result.sequences[:, 1:, None])
        # The eos counts, and the padding after it does not.
        return [float(row[: len(ids) + 1].mean()) for row, ids in zip(of_chosen, found, strict=True)]


def read_outputs(
    model: PreTrainedModel, rows: Sequence[Sequence[int]], outputs: Sequence[Sequence[int]]
) -> list[list[float]]:
    """The log-probability of each token of these outputs. It reads them in passes, which bounds the memory."""
    pad_id = model.config.pad_token_id
    width = max(map(len, outputs))
    padded = [[model.config.decoder_start_token_id, *ids, *[pad_id] * (width - len(ids))] for ids in outputs]
    read, _ = pad_rows(padded, pad_id, model.device)

    def chosen(logits: torch.Tensor, start: int) -> torch.Tensor:
        tokens = read[:, start + 1 : start + 1 + logits.shape[1], None].to(logits.device)
        return logits.float().log_softmax(-1).gather(2, tokens)[..., 0]

    with inferring(model):
        if learns_prompts(model):
            ids, mask = pad_rows(rows, pad_id, model.device)
            with attention_in_blocks(model, ids.shape[1]):
                parts = [chosen(model(input_ids=ids, attention_mask=mask, decoder_input_ids=read[:, :-1]).logits, 0)]
        else:
            decoder = decoder_for(model)
            decoder.start(rows)
            step = max(_SCORED_TOKENS // len(rows), 1)
            parts = []
            for start in range(0, width, step):
                tokens = [row[start : min(start + step, width)] for row in padded]
                parts.append(chosen(decoder.logits(tokens, [start] * len(rows)), start))
            decoder.end()
    table = torch.cat(parts, 1).tolist() if parts else [[] for _ in rows]
    return [values[: len(ids)] for values, ids in zip(table, outputs, strict=True)]


@contextmanager
def inferring(model: PreTrainedModel) -> Iterator[None]:
    """Turns off dropout and gradients, and gives each module its mode back afterwards."""
    with without_dropout(model), torch.inference_mode(), without_cudnn_attention():
        yield


def _default_arguments(model: PreTrainedModel) -> dict[str, Any]:
    """transformers' default for all that the checkpoint sets, which `model.generate` would else use."""
    defaults = GenerationConfig._get_default_generation_params()
    return {key: defaults.get(key) for key in search_entries(stored_settings(model))}


def _transformers_arguments(settings: GenerationSettings) -> dict[str, Any]:
    """The settings as arguments of `model.generate`."""
    arguments = {
        "max_new_tokens": settings.max_new_tokens,
        "max_length": None,
        "num_beams": settings.num_beams,
        "do_sample": settings.do_sample,
        "num_return_sequences": settings.num_return_sequences,
        "stop_strings": None,  # ours are a stopping criterion
        "use_cache": True,
        "return_dict_in_generate": True,
        **settings.penalties,
    }
    if settings.do_sample:
        arguments.update(temperature=settings.temperature, top_p=settings.top_p, top_k=settings.top_k)
    return arguments


class _Streaming(StoppingCriteria):
    """Passes each new token to a stream. It never stops the search."""

    def __init__(self, stream: Stream) -> None:
        self.stream = stream

    def __call__(
        self,
        input_ids: torch.Tensor,
        scores: torch.Tensor | None = None,
        **kwargs: object,
    ) -> torch.Tensor:
        self.stream(int(input_ids[0, -1]))
        return torch.zeros(1, dtype=torch.bool, device=input_ids.device)
