"""A logits processor that allows only assigned codes and well-formed UTF-8."""

import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from transformers import LogitsProcessor, PreTrainedTokenizerBase, StoppingCriteria

from myt5_hf.codec.codec import Codec
from myt5_hf.codec.grammar import LONGEST_UNIT, Grammar, State
from myt5_hf.codec.layout import BYTE_OFFSET, CONTINUATION_BYTES, FIRST_ADDED_ID
from myt5_hf.codec.unicode_form import FormChoice
from myt5_hf.decoding.settings import GenerationSettings
from myt5_hf.decoding.stops import TextWatcher
from myt5_hf.tokenizer.plain import require_codec


@lru_cache(maxsize=2)
def grammar_of(codec: Codec) -> Grammar:
    return Grammar(codec)


class ValidCodesLogitsProcessor(LogitsProcessor):
    """For MyT5 and ByT5. Whatever the model, the output decodes with `errors="strict"`.

    It reads only each row's last ids, so it works with beams.

    Args:
        tokenizer: The model's.
        max_new_tokens: That of `generate`, so that no code is begun that the limit would cut off.
        sentinels: Byte ids to treat as tokens.

    Example:
        >>> valid = myt5_hf.ValidCodesLogitsProcessor(tokenizer, max_new_tokens=9)
        >>> ids = model.generate(**tokenizer("two", return_tensors="pt"), logits_processor=[valid], max_new_tokens=9)
        >>> tokenizer.decode(ids[0], skip_special_tokens=True, errors="strict")
        'deux'
    """

    def __init__(
        self, tokenizer: PreTrainedTokenizerBase, max_new_tokens: int | None = None, sentinels: Iterable[int] = ()
    ) -> None:
        self.grammar, self.max_new_tokens = grammar_of(require_codec(tokenizer)), max_new_tokens
        self.sentinels = frozenset(sentinels)
        self.token_ids = [tokenizer.eos_token_id, *range(FIRST_ADDED_ID, len(tokenizer)), *self.sentinels]
        self._masks: dict[tuple[int, bool, int], Any] = {}

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        written = input_ids.shape[1] - 1  # the decoder's start id is not a new token
        room = LONGEST_UNIT if self.max_new_tokens is None else min(self.max_new_tokens - written, LONGEST_UNIT)
        states = (self.grammar.state(self._last_bytes(row)) for row in input_ids[:, -2 * LONGEST_UNIT :].tolist())
        banned = np.stack([self._banned(state, room, scores.shape[1]) for state in states])
        return scores.masked_fill(torch.from_numpy(banned).to(scores.device), -torch.inf)

    def _last_bytes(self, ids: list[int]) -> bytes:
        start = len(ids)
        while start and BYTE_OFFSET <= ids[start - 1] < FIRST_ADDED_ID and ids[start - 1] not in self.sentinels:
            start -= 1
        return bytes([token_id - BYTE_OFFSET for token_id in ids[start:]])

    def _banned(self, state: State, room: int, width: int) -> Any:
        bits = self.grammar.next_bytes(state, room)
        # A beam that is already lost can be in a state with no way on; it may then end.
        key = bits, not state.pending or not bits, width
        if key not in self._masks:
            allowed = np.zeros(width, bool)
            allowed[BYTE_OFFSET:FIRST_ADDED_ID] = [bits >> byte & 1 for byte in range(256)]
            allowed[[token_id for token_id in self.token_ids if token_id < width]] = key[1]
            self._masks[key] = ~allowed
        return self._masks[key]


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
