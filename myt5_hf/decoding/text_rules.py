"""Stop strings and banned words for `model.generate`, which work on the text where transformers' own work on ids."""

import unicodedata
from collections.abc import Sequence
from functools import lru_cache

import torch
from transformers import LogitsProcessor, PreTrainedTokenizerBase, StoppingCriteria

from myt5_hf.codec.grammar import LONGEST_UNIT, State
from myt5_hf.codec.layout import BYTE_OFFSET, CONTINUATION_BYTES, FIRST_ADDED_ID
from myt5_hf.codec.unicode_form import FormChoice
from myt5_hf.decoding.settings import GenerationSettings
from myt5_hf.decoding.stops import TextWatcher
from myt5_hf.model.valid_codes import grammar_of
from myt5_hf.tokenizer.plain import require_codec

_CONTINUATIONS = bytes(CONTINUATION_BYTES)
_CACHED_STATES = 1 << 14
# No character takes more tokens, even as a capital with several accents.
_TOKENS_OF_A_CHARACTER = 16


class StopStringsCriteria(StoppingCriteria):
    """Ends a row once its text holds one of `stop_strings`. The last code may run on past it.

    Args:
        tokenizer: The model's.
        stop_strings: Texts, whatever codes they are written in.
        normalise: The Unicode form that the model was trained on. With one, texts are compared in NFC.

    Example:
        >>> stop = myt5_hf.StopStringsCriteria(tokenizer, ["t"])
        >>> ids = model.generate(**tokenizer("three", return_tensors="pt"), stopping_criteria=[stop])
        >>> tokenizer.eos_token_id in ids
        False
    """

    def __init__(
        self,
        tokenizer: PreTrainedTokenizerBase,
        stop_strings: str | Sequence[str],
        *,
        normalise: FormChoice | None = None,
    ) -> None:
        settings = GenerationSettings(stop_strings=stop_strings, normalise=normalise)
        self.tokenizer = tokenizer
        self.stop_strings = settings.stop_strings
        self._in_nfc = bool(settings.form)
        self._window = _TOKENS_OF_A_CHARACTER * (max(map(len, self.stop_strings), default=0) + 2)

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor | None = None, **kwargs: object) -> torch.Tensor:
        stopped = [
            any(map(TextWatcher(self.tokenizer, self.stop_strings, in_nfc=self._in_nfc), row))
            for row in input_ids[:, -self._window :].tolist()
        ]
        return torch.tensor(stopped, device=input_ids.device)


class BannedWordsLogitsProcessor(LogitsProcessor):
    """For MyT5 and ByT5: no output holds any of `words`, alone or inside another word, however its bytes are coded.

    Case counts. Use it beside `ValidCodesLogitsProcessor`, or a broken code, which decoding drops, could part a word.

    Args:
        tokenizer: The model's.
        words: The texts never to write.

    Example:
        >>> rules = [myt5_hf.BannedWordsLogitsProcessor(tokenizer, "un"), myt5_hf.ValidCodesLogitsProcessor(tokenizer)]
        >>> ids = model.generate(**tokenizer("one", return_tensors="pt"), logits_processor=rules, max_new_tokens=9)
        >>> "un" in tokenizer.decode(ids[0], skip_special_tokens=True)
        False
    """

    def __init__(self, tokenizer: PreTrainedTokenizerBase, words: str | Sequence[str]) -> None:
        self.codec = require_codec(tokenizer)
        self.grammar = grammar_of(self.codec)
        given = GenerationSettings(banned_words=words).banned_words
        forms = {form for word in given for form in (word, *(unicodedata.normalize(f, word) for f in ("NFC", "NFD")))}
        # They are sought after decomposition, where a text has one spelling whatever its codes.
        self.words = [self.codec.decompose.rewrite(form.encode()) for form in forms]
        self._beginnings = {word[:size] for word in self.words for size in range(len(word))}
        self._longest = max(map(len, self.words), default=0)
        self._banned_ids = lru_cache(_CACHED_STATES)(self._find_banned_ids)

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        banned = torch.zeros(scores.shape, dtype=torch.bool)
        for mask, row in zip(banned, input_ids.tolist(), strict=True):
            data = bytes([token - BYTE_OFFSET for token in row if BYTE_OFFSET <= token < FIRST_ADDED_ID])
            data = data[-LONGEST_UNIT * (self._longest + 2) :].lstrip(_CONTINUATIONS)
            state = self.grammar.state(data[-2 * LONGEST_UNIT :])
            text = self.codec.expand.rewrite(data[: len(data) - len(state.pending)])[-self._longest :]
            begun = next((text[at:] for at in range(len(text)) if text[at:] in self._beginnings), b"")
            mask[self._banned_ids(begun, state)] = True
        return scores.masked_fill(banned.to(scores.device), -torch.inf)

    def _next_bytes(self, state: State) -> list[int]:
        bits = self.grammar.next_bytes(state)
        return [byte for byte in range(256) if bits >> byte & 1]

    def _find_banned_ids(self, begun: bytes, state: State) -> list[int]:
        return [byte + BYTE_OFFSET for byte in self._next_bytes(state) if not self._has_a_way_on(begun, state, byte)]

    def _has_a_way_on(self, begun: bytes, state: State, byte: int) -> bool:
        """A code must not be begun if all its endings are banned."""
        unit = state.pending + bytes([byte])
        if self.grammar.is_whole(unit):
            text = begun + self.codec.expand.rewrite(unit)
            return not any(word in text for word in self.words)
        further = state._replace(pending=unit)
        return any(self._has_a_way_on(begun, further, byte) for byte in self._next_bytes(further))
