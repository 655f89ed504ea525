"""The CTranslate2 back end: loads a folder from `myt5 export`, and generates with it.

It needs neither torch nor transformers.
"""

from __future__ import annotations

import json
import os
import warnings
from collections.abc import Sequence
from types import SimpleNamespace
from typing import TYPE_CHECKING, TypeAlias

from myt5_hf.codec.codec import available_cores
from myt5_hf.codec.layout import ASCII_CAPITALS, BYTE_OFFSET, CAPITAL_MARKER, PAD_ID, UNK_ID
from myt5_hf.codec.unicode_form import normalised
from myt5_hf.decoding.beam_rules import Beam
from myt5_hf.decoding.exported_beams import search_beams
from myt5_hf.decoding.settings import GenerationSettings, Hypothesis
from myt5_hf.decoding.stops import LOOKAHEAD_TOKENS, Stream, token_watcher
from myt5_hf.diagnostics import logger
from myt5_hf.errors import MyT5Error, require
from myt5_hf.files.records import MAX_JSON_BYTES, check_format
from myt5_hf.files.text import read_text
from myt5_hf.hub.locations import locate_file
from myt5_hf.model.checkpoint import EXPORTED_FILES, Checkpoint
from myt5_hf.process import describe_processor
from myt5_hf.tokenizer.plain import PlainTokenizer, codec_of

if TYPE_CHECKING:
    from ctranslate2 import GenerationStepResult, TranslationResult, Translator
    from transformers import PreTrainedModel

    from myt5_hf.decoding.settings import Tokenizer

EXPORT_FORMAT_VERSION = 1
# CTranslate2 keeps all of attention's scores at once, so its memory grows with the square of an input's length.
EXPORT_INPUT_LIMIT = 4096
_BYTES_OUTSIDE_UTF8 = (0xC0, 0xC1, *range(0xF5, 0x100))
_NEVER_IN_TEXT = (PAD_ID, UNK_ID, *(byte + BYTE_OFFSET for byte in _BYTES_OUTSIDE_UTF8))
_CODE_LEADS = [byte + BYTE_OFFSET for byte in ASCII_CAPITALS if byte not in CAPITAL_MARKER]
_TRIES_WITHOUT_BANNED_WORDS = 100

_Rows = Sequence[Sequence[int]]


class ExportedModel:
    """What `load_model` returns for an export. `translator` is the `ctranslate2.Translator`.

    Args:
        checkpoint: The export's folder or repository.
        device: `cpu`, `cuda`, `cuda:1` and so on, or `auto` for a GPU if one works.
        options: For `ctranslate2.Translator`.
    """

    def __init__(self, checkpoint: Checkpoint, device: str = "auto", **options: object) -> None:
        require("ctranslate2")
        name = checkpoint.name
        check_format(checkpoint.record["export"], EXPORT_FORMAT_VERSION, f"the export {name}")
        checkpoint.check()
        weights, vocabulary = (locate_file(name, file, **checkpoint.options) for file in EXPORTED_FILES)

        # CTranslate2 takes and returns tokens by their names.
        self.tokens: list[str] = json.loads(read_text(vocabulary, MAX_JSON_BYTES))
        self.id_of = {token: token_id for token_id, token in enumerate(self.tokens)}

        device_type, _, device_index = str(device).partition(":")
        options.setdefault("device_index", int(device_index or 0))
        if "OMP_NUM_THREADS" not in os.environ:  # CTranslate2 follows that variable by itself
            options.setdefault("intra_threads", available_cores())
        try:
            self.translator = _working_translator(str(weights.parent), device_type, self.tokens[0], options)
        except (RuntimeError, ValueError, TypeError) as error:
            reason = str(error).splitlines()[0]
            raise MyT5Error(f"cannot load {name} in CTranslate2: {reason}") from None

        # These stand in for the attributes of a torch model.
        self.name_or_path = name
        self.config = SimpleNamespace(**checkpoint.config)
        self.generation_config = checkpoint.json("generation_config.json")

    def describe_device(self) -> str:
        """The processor and the number type, for results."""
        device = self.translator.device
        if device == "cpu":
            device = describe_processor()
        return f"{device}, CTranslate2 {self.translator.compute_type}"

    def token_log_probabilities(self, rows: _Rows, outputs: _Rows) -> list[list[float]]:
        """The log-probability of each token of these outputs."""
        # CTranslate2 adds an eos of its own, and needs two tokens in an input: see `ExportRunner._translate`.
        sources = [[self.tokens[token] for token in ([*row, *row] if len(row) == 1 else row)] for row in rows]
        targets = [[self.tokens[token] for token in ids] for ids in outputs]
        results = self.translator.score_batch(sources, targets, max_input_length=0)
        return [result.log_probs[: len(ids)] for result, ids in zip(results, outputs, strict=True)]

    def batch_runner(self, tokenizer: Tokenizer, settings: GenerationSettings, scored: bool) -> ExportRunner:
        """What runs batches of ids on this model."""
        return ExportRunner(self, tokenizer, settings, scored)


def _working_translator(folder: str, device_type: str, any_token: str, options: dict[str, object]) -> Translator:
    """On a GPU it computes one token. CTranslate2 finds a card without cuBLAS, and fails only in its first product."""
    import ctranslate2

    if device_type == "auto" and ctranslate2.get_cuda_device_count():
        try:
            return _working_translator(folder, "cuda", any_token, options)
        except RuntimeError as error:
            reason = str(error).splitlines()[0]
            logger.info("CTranslate2 cannot use the GPU (%s), so the export runs on the CPU", reason)
    if device_type == "auto":
        device_type = "cpu"
    translator = ctranslate2.Translator(folder, device_type, **options)
    if device_type == "cuda":
        translator.translate_batch([[any_token]], beam_size=1, max_decoding_length=1)
    return translator


class ExportRunner:
    """Turns batches of input ids into hypotheses, with one export and one set of settings.

    CTranslate2 takes no logits processors, only sequences of ids to suppress. So the output cannot be
    restricted to valid codes, and a banned word is dealt with after it has been written.
    """

    def __init__(
        self,
        model: ExportedModel,
        tokenizer: Tokenizer,
        settings: GenerationSettings,
        scored: bool,
    ) -> None:
        if settings.do_sample and settings.num_beams > 1:
            raise MyT5Error("CTranslate2 does not sample within beam search; choose one")
        _warn_if_beams_differ(settings)
        self.model = model
        self.tokenizer = tokenizer
        self.settings = settings
        self.scored = scored
        self.codec = codec_of(tokenizer) if settings.constrained else None
        self.suppressed: list[list[int]] = []
        if self.codec:
            unknown_ids = range(len(tokenizer), len(model.tokens))
            leads = _CODE_LEADS if self.codec.spelled and self.codec.maps.decompose else ()
            self.suppressed = [[token] for token in (*_NEVER_IN_TEXT, *unknown_ids, *leads)]

    def __call__(self, rows: _Rows, stream: Stream | None = None) -> list[list[Hypothesis]]:
        """Each row's hypotheses."""
        if self.settings.banned_words:
            first_tries = self._search(rows, self.suppressed, None)
            found = list(map(self._without_banned_words, rows, first_tries))
            if stream:  # only now is the output known to stay
                for token in found[0][0].ids:
                    stream(token)
        else:
            found = self._search(rows, self.suppressed, stream)

        if any(self._has_broken_code(ids) for hypotheses in found for ids, _ in hypotheses):
            message = "CTranslate2 cannot be restricted to valid codes, and broken ones were left out"
            warnings.warn(message, stacklevel=1)
        return found

    def look_ahead(self, rows: _Rows, outputs: _Rows) -> list[list[int]]:
        """Outputs that reached the limit, each with the tokens that greedy search would add next."""
        results = self._translate(
            rows,
            self.suppressed,
            self.settings.max_new_tokens + LOOKAHEAD_TOKENS,
            beam_size=1,
            target_prefix=self._token_names(outputs),
        )
        return [self._ids_without_eos(result.hypotheses[0]) for result in results]

    def _search(self, rows: _Rows, suppressed: _Rows, stream: Stream | None) -> list[list[Hypothesis]]:
        if self.settings.num_beams > 1:
            return self._search_beams(rows, suppressed)
        return self._search_greedily_or_sample(rows, suppressed, stream)

    def _search_greedily_or_sample(
        self,
        rows: _Rows,
        suppressed: _Rows,
        stream: Stream | None,
    ) -> list[list[Hypothesis]]:
        settings = self.settings
        # Samples are rows of their own, so that each can stop by itself.
        count = settings.num_return_sequences
        copies = [row for row in rows for _ in range(count)]
        in_nfc = bool(settings.form)
        watchers = [token_watcher(self.tokenizer, settings.stop_strings, stream, in_nfc) for _ in copies]

        def _watch(step: GenerationStepResult) -> bool:
            watcher = watchers[step.batch_id]
            return watcher is not None and watcher(step.token_id)

        results = self._translate(
            copies,
            suppressed,
            settings.max_new_tokens,
            beam_size=1,
            sampling_topk=min(settings.top_k, len(self.model.tokens)) if settings.do_sample else 1,
            sampling_topp=settings.top_p,
            sampling_temperature=settings.temperature,
            length_penalty=1,  # makes the score a mean
            return_scores=self.scored,
            callback=_watch if any(watchers) else None,
        )
        found = [self._hypotheses(result)[0] for result in results]
        return [found[start : start + count] for start in range(0, len(found), count)]

    def _search_beams(self, rows: _Rows, suppressed: _Rows) -> list[list[Hypothesis]]:
        """Beam search that stops as in transformers. `exported_beams.py` explains how."""
        settings = self.settings

        def _run(indices: list[int], steps: int) -> list[list[Beam]]:
            # A step ends at most one hypothesis per beam, so this patience is never used up.
            patience = steps + 1
            results = self._translate(
                [rows[index] for index in indices],
                suppressed,
                steps,
                beam_size=settings.num_beams,
                patience=patience,
                num_hypotheses=settings.num_beams * patience,
                length_penalty=0,  # makes the scores plain log-probabilities
                return_scores=True,
            )
            return [self._beams(result) for result in results]

        greedy = self._translate(rows, suppressed, settings.max_new_tokens, beam_size=1)
        return search_beams(_run, [len(result.hypotheses[0]) for result in greedy], settings)

    def _translate(self, rows: _Rows, suppressed: _Rows, limit: int, **options: object) -> list[TranslationResult]:
        """Calls CTranslate2 with the penalties, and with these `options` of `translate_batch`."""
        settings = self.settings
        # For an empty text, which is a lone eos, CTranslate2 returns nothing without running the
        # model. To T5 two equal tokens are exactly the same as one, as attention averages them.
        rows = [[*row, *row] if len(row) == 1 else row for row in rows]
        # A batch gets no more attention scores than one input at the limit has.
        most_rows = max(EXPORT_INPUT_LIMIT**2 // max(map(len, rows)) ** 2, 1)
        return self.model.translator.translate_batch(
            self._token_names(rows),
            max_batch_size=most_rows if most_rows < len(rows) else 0,
            suppress_sequences=self._token_names(suppressed),
            max_input_length=0,  # by default it truncates inputs in silence
            max_decoding_length=limit,
            min_decoding_length=min(settings.min_new_tokens or 0, limit),
            repetition_penalty=settings.repetition_penalty or 1,
            no_repeat_ngram_size=settings.no_repeat_ngram_size or 0,
            return_end_token=True,
            **options,
        )

    def _token_names(self, rows: _Rows) -> list[list[str]]:
        names = self.model.tokens
        return [[names[token] for token in row] for row in rows]

    def _hypotheses(self, result: TranslationResult) -> list[Hypothesis]:
        scores = result.scores or [None] * len(result.hypotheses)
        return list(map(Hypothesis, map(self._ids_without_eos, result.hypotheses), scores))

    def _beams(self, result: TranslationResult) -> list[Beam]:
        beams = []
        for names, log_probability in zip(result.hypotheses, result.scores, strict=True):
            ids = self._ids_without_eos(names)
            beams.append(Beam(ids, log_probability, has_ended=len(ids) < len(names)))
        return beams

    def _ids_without_eos(self, names: list[str]) -> list[int]:
        eos_id = self.model.config.eos_token_id
        ids = (self.model.id_of[name] for name in names)
        return [token for token in ids if token != eos_id]

    def _has_broken_code(self, ids: list[int]) -> bool:
        if self.codec is None:
            return False
        text = PlainTokenizer(self.codec, len(self.model.tokens)).decode(ids, errors="replace")
        # The limit or a stop string may end the output inside a good code.
        if len(ids) >= self.settings.max_new_tokens or self.settings.stop_strings:
            text = text.rstrip("\ufffd")
        return "\ufffd" in text

    def _without_banned_words(self, row: Sequence[int], found: list[Hypothesis]) -> list[Hypothesis]:
        """Suppresses the ids that spelled a banned word and runs the row again, until none is left."""
        suppressed = list(self.suppressed)
        for _ in range(_TRIES_WITHOUT_BANNED_WORDS):
            spellings = [self._banned_part(ids) for ids, _ in found if self._has_banned_word(ids)]
            if not spellings:
                return found
            suppressed += spellings
            found = self._search([row], suppressed, None)[0]
        raise MyT5Error(
            f"after {_TRIES_WITHOUT_BANNED_WORDS} tries the output still has a banned word; use the torch model"
        )

    def _banned_part(self, ids: list[int]) -> list[int]:
        """The shortest run of ids that spells the first banned word."""
        end = next(end for end in range(1, len(ids) + 1) if self._has_banned_word(ids[:end]))
        start = next(start for start in reversed(range(end)) if self._has_banned_word(ids[start:end]))
        return ids[start:end]

    def _has_banned_word(self, ids: list[int]) -> bool:
        text = normalised(self.tokenizer.decode(ids, skip_special_tokens=True), self.settings.form)
        return any(word in text for word in self.settings.banned_words)


def _warn_if_beams_differ(settings: GenerationSettings) -> None:
    """Warns of the settings with which CTranslate2 ranks beams in another way than transformers.

    It applies penalties and bans before the softmax, where transformers applies them after it. And
    it cannot end a beam at a stop string.
    """
    names = ("no_repeat_ngram_size", "min_new_tokens", "banned_words", "stop_strings")
    used = [name for name in names if getattr(settings, name)]
    if settings.repetition_penalty not in (None, 1):
        used.append("repetition_penalty")
    if settings.num_beams > 1 and used:
        message = f"with {' and '.join(used)}, an export's beams can differ from the torch model's"
        warnings.warn(message, stacklevel=1)


if TYPE_CHECKING:
    # Of either back end.
    Model: TypeAlias = PreTrainedModel | ExportedModel
