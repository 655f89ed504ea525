"""Logits processors and a stopping criterion that work on text, for our search and transformers'.

In MYTE a word's ids depend on its neighbours, so rules about ids, such as transformers'
`bad_words_ids`, miss words. A "unit" below is one code or one UTF-8 character, of up to four bytes.
"""

import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

import torch
from transformers import LogitsProcessor, PreTrainedModel, PreTrainedTokenizerBase, StoppingCriteria

from myt5_hf.codec.codec import Codec
from myt5_hf.codec.grammar import LONGEST_UNIT, Grammar, State
from myt5_hf.codec.layout import BYTE_OFFSET, CONTINUATION_BYTES, FIRST_ADDED_ID
from myt5_hf.codec.unicode_form import FormChoice
from myt5_hf.data.in_memory import texts_of
from myt5_hf.decoding.input_prefixes import InputPrefixes
from myt5_hf.decoding.processors import keep_allowed, restricted
from myt5_hf.decoding.restrictions.choosing import Restrictor
from myt5_hf.decoding.restrictions.tokens import MOST_TOKENS_PER_CHARACTER
from myt5_hf.decoding.settings import GenerationSettings, completed_settings
from myt5_hf.decoding.stops import TextWatcher
from myt5_hf.errors import MyT5Error, UnknownArgumentError
from myt5_hf.model.checkpoint import choose_form, read_record
from myt5_hf.tokenizer.plain import require_codec

_CONTINUATIONS = bytes(CONTINUATION_BYTES)
# The grammar's state depends only on the last two units.
_STATE_BYTES = 2 * LONGEST_UNIT
_CACHED_STATES = 1 << 14


@lru_cache(maxsize=2)
def grammar_of(codec: Codec) -> Grammar:
    """The codec's grammar. It is cached, because building it reads every rule."""
    return Grammar(codec)


class ValidCodesLogitsProcessor(LogitsProcessor):
    """Allows only assigned codes and well-formed UTF-8, for MyT5 and ByT5.

    Whatever the model, the output decodes with `errors="strict"`. The processor reads only each row's
    last ids, so it works with beams.

    Args:
        tokenizer: The model's.
        max_new_tokens: That of `generate`, so that no code is begun that the limit would cut off. The
            model must then choose other last tokens, so an output that is cut can have a wrong end.
        sentinels: Byte ids to treat as tokens.

    Example:
        >>> valid = myt5_hf.ValidCodesLogitsProcessor(tokenizer, max_new_tokens=9)
        >>> ids = model.generate(**tokenizer("two", return_tensors="pt"), logits_processor=[valid], max_new_tokens=9)
        >>> tokenizer.decode(ids[0], skip_special_tokens=True, errors="strict")
        'deux'
    """

    def __init__(
        self,
        tokenizer: PreTrainedTokenizerBase,
        max_new_tokens: int | None = None,
        sentinels: Iterable[int] = (),
    ) -> None:
        self.grammar = grammar_of(require_codec(tokenizer))
        self.max_new_tokens = max_new_tokens
        self.sentinels = frozenset(sentinels)
        # The ids that are no bytes of text. They may stand only between units.
        added_ids = range(FIRST_ADDED_ID, len(tokenizer))
        self.token_ids = [tokenizer.eos_token_id, *added_ids, *self.sentinels]
        self._tokens = sum(1 << token for token in set(self.token_ids))

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        room = LONGEST_UNIT
        if self.max_new_tokens is not None:
            written = input_ids.shape[1] - 1  # the decoder's start id is not a new token
            room = min(self.max_new_tokens - written, LONGEST_UNIT)

        states = (self.grammar.state(self._last_bytes(ids)) for ids in input_ids[:, -_STATE_BYTES:].tolist())
        return keep_allowed(scores, [self._allowed(state, room) for state in states])

    def _last_bytes(self, ids: list[int]) -> bytes:
        """The bytes after the last id that is no byte."""
        start = len(ids)
        for token_id in reversed(ids):
            if not BYTE_OFFSET <= token_id < FIRST_ADDED_ID or token_id in self.sentinels:
                break
            start -= 1
        return bytes([token_id - BYTE_OFFSET for token_id in ids[start:]])

    def _allowed(self, state: State, room: int) -> int:
        next_bytes = self.grammar.next_bytes(state, room)
        # A beam that is already lost can be in a state that no byte continues. It may then end.
        allows_tokens = not state.pending or not next_bytes
        return next_bytes << BYTE_OFFSET & ~self._tokens | (self._tokens if allows_tokens else 0)


class RestrictionLogitsProcessor(LogitsProcessor):
    """Restricts the outputs of `model.generate`, as the settings of `myt5_hf.generate` do.

    It allows only valid codes too. Give `model.generate` a limit that lets the outputs end, and no setting that bans
    tokens. It works with beams and with several outputs for each input.

    Args:
        model: The model, whose record has its task, labels, prefixes and Unicode form.
        tokenizer: The model's.
        inputs: The texts of the batch, in its order.
        settings: `only_change` and `protect`, `choices`, or `from_input`.

    Example:
        >>> rule = myt5_hf.RestrictionLogitsProcessor(model, tokenizer, ["two"], choices=["uno", "due"])
        >>> ids = model.generate(**tokenizer(["two"], return_tensors="pt"), logits_processor=[rule])
        >>> tokenizer.decode(ids[0], skip_special_tokens=True)
        'due'
    """

    def __init__(
        self,
        model: PreTrainedModel,
        tokenizer: PreTrainedTokenizerBase,
        inputs: str | Sequence[str],
        **settings: object,
    ) -> None:
        if unknown := settings.keys() - {"only_change", "protect", "choices", "from_input"}:
            raise UnknownArgumentError(f"{min(unknown)} is no restriction; give it to model.generate")
        record = read_record(model.config)
        chosen = GenerationSettings(**completed_settings(model, settings, False), normalise=choose_form(None, record))
        if not chosen.is_restricted:
            raise MyT5Error("name a restriction: only_change, choices or from_input")
        restrictor = Restrictor(tokenizer, chosen, record.get("finetuning", {}))
        prefixes = InputPrefixes(model.config, "")
        texts = [inputs] if isinstance(inputs, str) else texts_of(inputs, "inputs")
        self._restrictions = [restrictor.restriction(prefixes.removed_from(text)) for text in texts]

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        return restricted(self._restrictions, input_ids, scores)


class BannedWordsLogitsProcessor(LogitsProcessor):
    """Keeps `words` out of a MyT5 or ByT5 output, alone or inside other words, whatever their codes.

    Case counts. Use it with `ValidCodesLogitsProcessor`. Otherwise a broken code, which decoding
    drops, could hide a word by standing inside it.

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

        forms = set()
        for word in GenerationSettings(banned_words=words).banned_words:
            forms |= {word, unicodedata.normalize("NFC", word), unicodedata.normalize("NFD", word)}
        # Words are looked for after decomposition, where a text has one spelling whatever its codes.
        self.words = [self.codec.decompose.rewrite(form.encode()) for form in forms]

        self._beginnings = {word[:size] for word in self.words for size in range(len(word))}
        self._longest = max(map(len, self.words), default=0)
        self._banned_ids = lru_cache(_CACHED_STATES)(self._find_banned_ids)

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        banned = torch.zeros(scores.shape, dtype=torch.bool)
        for mask, ids in zip(banned, input_ids.tolist(), strict=True):
            tail = self._last_units(ids)
            state = self.grammar.state(tail[-_STATE_BYTES:])
            whole_units = tail[: len(tail) - len(state.pending)]
            begun = self._begun_word(self.codec.expand.rewrite(whole_units))
            mask[self._banned_ids(begun, state)] = True
        return scores.masked_fill(banned.to(scores.device), -torch.inf)

    def _last_units(self, ids: list[int]) -> bytes:
        """Enough of the last bytes to hold any of the words, from the start of a unit."""
        data = bytes([token - BYTE_OFFSET for token in ids if BYTE_OFFSET <= token < FIRST_ADDED_ID])
        return data[-LONGEST_UNIT * (self._longest + 2) :].lstrip(_CONTINUATIONS)

    def _begun_word(self, text: bytes) -> bytes:
        """The longest end of the text that is the beginning of a banned word."""
        for start in range(max(len(text) - self._longest, 0), len(text)):
            if text[start:] in self._beginnings:
                return text[start:]
        return b""

    def _find_banned_ids(self, begun: bytes, state: State) -> list[int]:
        next_bytes = self._next_bytes(state)
        return [byte + BYTE_OFFSET for byte in next_bytes if not self._is_allowed(begun, state, byte)]

    def _is_allowed(self, begun: bytes, state: State, byte: int) -> bool:
        """Whether the unit can be finished, after this byte, without completing a banned word."""
        unit = state.pending + bytes([byte])
        if self.grammar.is_whole(unit):
            text = begun + self.codec.expand.rewrite(unit)
            return not any(word in text for word in self.words)
        later = state._replace(pending=unit)
        return any(self._is_allowed(begun, later, byte) for byte in self._next_bytes(later))

    def _next_bytes(self, state: State) -> list[int]:
        bits = self.grammar.next_bytes(state)
        return [byte for byte in range(256) if bits >> byte & 1]


class StopStringsCriteria(StoppingCriteria):
    """Ends a row once its text holds one of `stop_strings`. Its last code may stand for more text.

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
        # Beams change places between steps, so each row's last ids are read again every time.
        longest = max(map(len, self.stop_strings), default=0)
        self._window = MOST_TOKENS_PER_CHARACTER * (longest + 2)

    def __call__(
        self,
        input_ids: torch.Tensor,
        scores: torch.Tensor | None = None,
        **kwargs: object,
    ) -> torch.Tensor:
        stopped = []
        for last_ids in input_ids[:, -self._window :].tolist():
            watcher = TextWatcher(self.tokenizer, self.stop_strings, in_nfc=self._in_nfc)
            stopped.append(any(map(watcher, last_ids)))
        return torch.tensor(stopped, device=input_ids.device)
