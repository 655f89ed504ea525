"""Generates with a folder from `myt5 export`, through CTranslate2. Needs neither torch nor transformers."""

import json
import os
import warnings
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

from myt5_hf.codec.codec import available_cores
from myt5_hf.codec.layout import BYTE_OFFSET, PAD_ID, UNK_ID
from myt5_hf.codec.unicode_form import normalised
from myt5_hf.decoding.settings import GenerationSettings, Hypothesis
from myt5_hf.decoding.stops import token_watcher
from myt5_hf.errors import MyT5Error, require
from myt5_hf.files.records import MAX_JSON_BYTES, check_format
from myt5_hf.files.text import read_text
from myt5_hf.hub.locations import locate_file
from myt5_hf.model.checkpoint import EXPORTED_FILES, Checkpoint
from myt5_hf.process import describe_processor
from myt5_hf.tokenizer.plain import PlainTokenizer, codec_of

EXPORT_FORMAT_VERSION = 1
_NEVER_IN_TEXT = (PAD_ID, UNK_ID, *(byte + BYTE_OFFSET for byte in (0xC0, 0xC1, *range(0xF5, 0x100))))
_TRIES_WITHOUT_BANNED_WORDS = 100
Stream = Callable[[int], None]


class ExportedModel:
    """What `load_model` returns for an export. `translator` is the `ctranslate2.Translator`."""

    def __init__(self, checkpoint: Checkpoint, device: str = "auto", **options: Any) -> None:
        require("ctranslate2")
        import ctranslate2

        check_format(checkpoint.record["export"], EXPORT_FORMAT_VERSION, f"the export {checkpoint.name}")
        checkpoint.check()
        weights, vocabulary = (locate_file(checkpoint.name, name, **checkpoint.options) for name in EXPORTED_FILES)
        kind, _, index = str(device).partition(":")
        threads = 0 if "OMP_NUM_THREADS" in os.environ else available_cores()
        options = {"device_index": int(index or 0), "intra_threads": threads} | options
        try:
            self.translator = ctranslate2.Translator(str(weights.parent), kind, **options)
        except (RuntimeError, ValueError, TypeError) as error:
            raise MyT5Error(f"cannot load {checkpoint.name} in CTranslate2: {str(error).splitlines()[0]}") from None
        self.tokens: list[str] = json.loads(read_text(vocabulary, MAX_JSON_BYTES))
        self.id_of = {token: token_id for token_id, token in enumerate(self.tokens)}
        self.name_or_path, self.config = checkpoint.name, SimpleNamespace(**checkpoint.config)
        self.generation_config = checkpoint.json("generation_config.json")

    def describe_device(self) -> str:
        place = describe_processor() if self.translator.device == "cpu" else self.translator.device
        return f"{place}, CTranslate2 {self.translator.compute_type}"

    def batch_runner(self, tokenizer: Any, settings: GenerationSettings, scored: bool) -> "ExportRunner":
        return ExportRunner(self, tokenizer, settings, scored)


class ExportRunner:
    def __init__(self, model: ExportedModel, tokenizer: Any, settings: GenerationSettings, scored: bool) -> None:
        if settings.do_sample and settings.num_beams > 1:
            raise MyT5Error("CTranslate2 does not sample within beam search; choose one")
        self.model, self.tokenizer, self.settings, self.scored = model, tokenizer, settings, scored
        self.codec = codec_of(tokenizer) if settings.constrained else None
        unknown = range(len(tokenizer), len(model.tokens))
        self.suppressed = [[token] for token in (*_NEVER_IN_TEXT, *unknown)] if self.codec else []

    def __call__(self, rows: list[Any], stream: Stream | None = None) -> list[list[Hypothesis]]:
        settings = self.settings
        found = self._translate(rows, self.suppressed, None if settings.banned_words else stream)
        if settings.banned_words:
            found = [self._without_banned_words(row, hypotheses) for row, hypotheses in zip(rows, found, strict=True)]
            for token in found[0][0].ids if stream else ():
                stream(token)  # type: ignore[misc]
        if self.codec and any(self._is_broken(ids) for hypotheses in found for ids, _ in hypotheses):
            warnings.warn("CTranslate2 cannot be held to valid codes, and broken ones were left out", stacklevel=1)
        return found

    def _is_broken(self, ids: list[int]) -> bool:
        assert self.codec is not None
        text = PlainTokenizer(self.codec, len(self.model.tokens)).decode(ids, errors="replace")
        return "\ufffd" in (text.rstrip("\ufffd") if len(ids) >= self.settings.max_new_tokens else text)

    def _translate(self, rows: list[Any], suppressed: list[list[int]], stream: Stream | None) -> list[list[Hypothesis]]:
        model, settings, eos = self.model, self.settings, self.model.config.eos_token_id
        # Samples are rows of their own, so that each can stop by itself.
        copies = settings.num_return_sequences if settings.num_beams == 1 else 1
        sources = [[model.tokens[token] for token in row] for row in rows for _ in range(copies)]
        watchers = [token_watcher(self.tokenizer, settings.stop_strings, stream, bool(settings.form)) for _ in sources]
        watched = settings.num_beams == 1 and watchers[0]
        results = model.translator.translate_batch(
            sources,
            beam_size=settings.num_beams,
            num_hypotheses=settings.num_return_sequences // copies,
            max_input_length=0,  # by default it would cut inputs short without a word
            max_decoding_length=settings.max_new_tokens,
            min_decoding_length=min(settings.min_new_tokens or 0, settings.max_new_tokens),
            length_penalty=1 if settings.length_penalty is None else settings.length_penalty,
            repetition_penalty=settings.repetition_penalty or 1,
            no_repeat_ngram_size=settings.no_repeat_ngram_size or 0,
            sampling_topk=min(settings.top_k, len(model.tokens)) if settings.do_sample else 1,
            sampling_topp=settings.top_p,
            sampling_temperature=settings.temperature,
            suppress_sequences=[[model.tokens[token] for token in sequence] for sequence in suppressed],
            return_scores=self.scored,
            return_end_token=True,
            callback=(lambda step: watchers[step.batch_id](step.token_id)) if watched else None,
        )
        found = [
            Hypothesis([model.id_of[token] for token in tokens if model.id_of[token] != eos], score)
            for result in results
            for tokens, score in zip(result.hypotheses, result.scores or [None] * len(result.hypotheses), strict=True)
        ]
        count = len(found) // len(rows)
        return [found[start : start + count] for start in range(0, len(found), count)]

    def _without_banned_words(self, row: Sequence[int], found: list[Hypothesis]) -> list[Hypothesis]:
        """CTranslate2 bans only ids. So the ids that spelled a banned word are banned, and the row is run again."""
        suppressed = list(self.suppressed)
        for _ in range(_TRIES_WITHOUT_BANNED_WORDS):
            if not (spellings := list(filter(None, (self._banned_part(ids) for ids, _ in found)))):
                return found
            suppressed += spellings
            found = self._translate([row], suppressed, None)[0]
        raise MyT5Error(
            f"after {_TRIES_WITHOUT_BANNED_WORDS} tries the output still has a banned word; use the torch model"
        )

    def _banned_part(self, ids: list[int]) -> list[int]:
        def holds_one(part: list[int]) -> bool:
            text = normalised(self.tokenizer.decode(part, skip_special_tokens=True), self.settings.form)
            return any(word in text for word in self.settings.banned_words)

        if not holds_one(ids):
            return []
        end = next(end for end in range(1, len(ids) + 1) if holds_one(ids[:end]))
        return next(ids[start:end] for start in reversed(range(end)) if holds_one(ids[start:end]))
