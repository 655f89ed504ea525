"""Runs batches on a torch model: by our own search, or by transformers' for beams and learned prompts."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from transformers import LogitsProcessorList, StoppingCriteria

from myt5_hf.decoding.constraints import BannedWordsLogitsProcessor, StopStringsCriteria, ValidCodesLogitsProcessor
from myt5_hf.decoding.search import Output, Search
from myt5_hf.decoding.settings import GenerationSettings, Hypothesis
from myt5_hf.decoding.stops import token_watcher
from myt5_hf.decoding.texts import batches_of
from myt5_hf.errors import MyT5Error
from myt5_hf.model.adapters import learns_prompts
from myt5_hf.model.batching import check_vocabulary, pad_rows
from myt5_hf.tokenizer.plain import codec_of

Stream = Callable[[int], None]


@contextmanager
def inferring(model: Any) -> Iterator[None]:
    was_training = model.training
    model.eval()
    try:
        with torch.inference_mode():
            yield
    finally:
        model.train(was_training)


class _Streaming(StoppingCriteria):
    def __init__(self, stream: Stream) -> None:
        self.stream = stream

    def __call__(self, input_ids: torch.Tensor, scores: Any = None, **kwargs: Any) -> torch.Tensor:
        self.stream(int(input_ids[0, -1]))
        return torch.zeros(1, dtype=torch.bool, device=input_ids.device)


class BatchRunner:
    def __init__(
        self,
        model: Any,
        settings: GenerationSettings,
        processors: Sequence[Any],
        tokenizer: Any = None,
        scored: bool = False,
    ) -> None:
        self.model, self.settings, self.processors = model, settings, processors
        self.tokenizer, self.scored = tokenizer, scored
        with inferring(model):
            own_search = settings.num_beams == 1 and not learns_prompts(model)
            self.search = Search(model, settings, processors, scored) if own_search else None

    @classmethod
    def for_tokenizer(cls, model: Any, tokenizer: Any, settings: GenerationSettings, scored: bool) -> "BatchRunner":
        processors: list[Any] = []
        if settings.banned_words:
            processors.append(BannedWordsLogitsProcessor(tokenizer, settings.banned_words))
        if settings.constrained and codec_of(tokenizer) is not None:
            processors.append(ValidCodesLogitsProcessor(tokenizer, settings.max_new_tokens))
        return cls(model, settings, processors, tokenizer, scored)

    def __call__(
        self, rows: list[Any], stream: Stream | None = None, forced_lengths: Sequence[int] | None = None
    ) -> list[list[Hypothesis]]:
        settings, count = self.settings, self.settings.num_return_sequences
        with inferring(self.model):
            if self.search is None:
                found = self._through_transformers(rows, stream)
            else:
                limits = forced_lengths or [settings.max_new_tokens] * len(rows)
                outputs = [
                    Output(
                        row,
                        limit,
                        token_watcher(self.tokenizer, settings.stop_strings, stream, bool(settings.form)),
                        None,
                        not forced_lengths,
                    )
                    for row, limit in zip(rows, limits, strict=True)
                    for _ in range(count)
                ]
                self.search.run(outputs)
                found = [output.hypothesis() for output in outputs]
        return [found[start : start + count] for start in range(0, len(found), count)]

    def _through_transformers(self, rows: list[Any], stream: Stream | None) -> list[Hypothesis]:
        model, settings, eos = self.model, self.settings, self.model.config.eos_token_id
        ids, mask = pad_rows(rows, model.config.pad_token_id, model.device)
        sampling = {name: getattr(settings, name) for name in ("temperature", "top_p", "top_k") if settings.do_sample}
        stops = []
        if settings.stop_strings:
            stops.append(StopStringsCriteria(self.tokenizer, settings.stop_strings, normalise=settings.normalise))
        result = model.generate(
            input_ids=ids,
            attention_mask=mask,
            max_new_tokens=settings.max_new_tokens,
            max_length=None,
            stop_strings=None,
            logits_processor=LogitsProcessorList(self.processors),
            stopping_criteria=stops + ([_Streaming(stream)] if stream else []),
            use_cache=True,
            return_dict_in_generate=True,
            output_scores=self.scored,
            output_logits=self.scored and settings.num_beams == 1,
            **{name: getattr(settings, name) for name in ("num_beams", "do_sample", "num_return_sequences")},
            **settings.penalties,
            **sampling,
        )
        sequences = result.sequences[:, 1:]
        found = [row[: row.index(eos)] if eos in row else row for row in sequences.tolist()]
        scores: list[Any] = [None] * len(found)
        if self.scored and settings.num_beams > 1:
            scores = result.sequences_scores.tolist()
        elif self.scored:
            each = torch.stack(result.logits, 1).log_softmax(-1).gather(2, sequences[:, :, None])
            scores = [float(row[: len(ids) + 1].mean()) for row, ids in zip(each, found, strict=True)]
        return list(map(Hypothesis, found, scores))


def generate_ids(
    model: Any,
    inputs: Sequence[Sequence[int]],
    settings: GenerationSettings,
    processors: Sequence[Any] = (),
    streamer: Any = None,
    forced_lengths: Sequence[int] | None = None,
    on_batch: Callable[[int], Any] = lambda count: None,
) -> list[list[int]]:
    """New ids for each input, without the eos. `forced_lengths` fixes their numbers, for timing random weights."""
    if streamer is not None and settings.num_beams > 1:
        raise MyT5Error("beam search cannot be streamed, as the best beam is known only at the end")
    if settings.stop_strings or settings.banned_words or settings.num_return_sequences > 1:
        raise MyT5Error("stop strings, banned words and several outputs are for `generate`, which works on texts")
    if settings.form:
        raise MyT5Error("normalise is for `generate`, which works on texts")
    check_vocabulary(model, inputs)
    run_batch = BatchRunner(model, replace(settings, draft=False) if forced_lengths else settings, processors)
    stream = None if streamer is None else lambda token: streamer.put(torch.tensor([token]))
    outputs: dict[int, list[int]] = {}
    for batch in batches_of(inputs, settings, streamer is not None):
        if streamer is not None:
            streamer.put(torch.tensor([[model.config.decoder_start_token_id]]))
        limits = [forced_lengths[index] for index in batch] if forced_lengths else None
        found = run_batch([inputs[index] for index in batch], stream, limits)
        outputs |= {index: hypotheses[0].ids for index, hypotheses in zip(batch, found, strict=True)}
        if streamer is not None:
            streamer.end()
        on_batch(len(batch))
    return [outputs[index] for index in range(len(inputs))]
