"""Passes outputs on to a streamer while they are written. Needs no torch."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING

from myt5_hf.decoding.settings import CutText, GenerationSettings
from myt5_hf.decoding.stops import TextWatcher
from myt5_hf.tokenizer.plain import codec_of

if TYPE_CHECKING:
    from transformers.generation import BaseStreamer

    from myt5_hf.decoding.exported import Model
    from myt5_hf.decoding.settings import Tokenizer

# A streamer of ids gets the last so many before the limit only once it is known which of them stay.
_HELD_TOKENS = 16


class OutputStream:
    """Passes one output on to a streamer, as it is written.

    A streamer with a method `show` gets text. One of transformers' kind gets ids.
    """

    def __init__(
        self,
        model: Model,
        tokenizer: Tokenizer,
        settings: GenerationSettings,
        streamer: BaseStreamer,
    ) -> None:
        self._streamer = streamer
        self._tokenizer = tokenizer
        self._codec = codec_of(tokenizer)
        self._limit = settings.max_new_tokens
        self._ids: list[int] = []
        self._passed_ids = 0
        self._watcher: TextWatcher | None = None
        in_nfc = bool(settings.form)
        if hasattr(streamer, "show"):
            self._watcher = TextWatcher(tokenizer, settings.stop_strings, streamer.show, in_nfc)
            return
        if self._codec and (settings.stop_strings or in_nfc):
            # A stop string may end the text inside a code, and NFC may change it. So the streamer
            # gets the final text, encoded again.
            self._watcher = TextWatcher(tokenizer, settings.stop_strings, self._put_text, in_nfc)
        put_ids(self._streamer, [[model.config.decoder_start_token_id]])

    def __call__(self, token: int) -> None:
        self._ids.append(token)
        if self._watcher:
            if len(self._ids) <= self._limit:
                self._watcher(token)
        elif len(self._ids) <= self._limit - _HELD_TOKENS:
            self._put_ids_up_to(len(self._ids))

    def end(self, text: str) -> None:
        """Passes on the rest of the output's final `text`, and tells the streamer that it has ended."""
        if self._watcher:
            self._watcher.finish(text)
        elif isinstance(text, CutText):
            self._put_cut_end(text)
        elif self._ids[self._limit :] == [self._tokenizer.eos_token_id]:
            self._put_ids_up_to(self._limit + 1)
        else:
            self._put_ids_up_to(min(len(self._ids), self._limit))
        self._streamer.end()

    def _put_cut_end(self, text: str) -> None:
        """Passes on the fewest held ids that give the most of the text, and then any rest of it."""
        best_end = self._passed_ids
        covered = ""
        for end in range(self._passed_ids, self._limit + 1):
            decoded = self._tokenizer.decode(self._ids[:end], skip_special_tokens=True)
            if text.startswith(decoded) and len(decoded) > len(covered):
                best_end = end
                covered = decoded
        self._put_ids_up_to(best_end)
        # Only some letters of the last code may have stayed.
        if self._codec and covered != text and (covered or not self._passed_ids):
            self._put_text(text[len(covered) :])

    def _put_ids_up_to(self, end: int) -> None:
        for token in self._ids[self._passed_ids : end]:
            put_ids(self._streamer, [token])
        self._passed_ids = end

    def _put_text(self, text: str) -> None:
        assert self._codec is not None
        put_ids(self._streamer, self._codec.encode_ids([text])[0])


def put_ids(streamer: BaseStreamer, ids: list[int] | list[list[int]]) -> None:
    """Gives ids to a streamer of transformers' kind."""
    import numpy as np

    # Streamers expect tensors, but an export must not import torch for them.
    torch = sys.modules.get("torch")
    streamer.put(torch.tensor(ids) if torch else np.array(ids))
