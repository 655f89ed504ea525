"""Where an output ends: at its eos, at a stop string, or at the limit. Needs no torch.

Stop strings are looked for in the text and not in the ids, because a word's ids depend on its
neighbours.

The limit can fall inside a code, or between a letter and its capital marker or accent. The tokens up
to there may then decode to a letter that the model did not mean: `c` for `C`, or `e` for `é`. So the
search looks a few tokens past the limit, and the output keeps only the text that these leave as it is.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from myt5_hf.codec.codec import IncrementalDecoder
from myt5_hf.codec.unicode_form import normalised, output_form, settled_nfc
from myt5_hf.decoding.settings import CutText, GenerationSettings

if TYPE_CHECKING:
    from myt5_hf.decoding.settings import Tokenizer

# Gets each token of an output as it is written.
Stream = Callable[[int], None]
# Gets each token too, and says whether to stop.
Watcher = Callable[[int], bool]

# Enough for two codes: one that may change the last letter, and one that shows the first to be final.
LOOKAHEAD_TOKENS = 8
# The beginnings of what `clean_up_tokenization_spaces` rewrites, such as " ." and " n't".
_BEFORE_CLEAN_UP = re.compile(r" (n'?|'[rv]?)?\Z")


def output_text(tokenizer: Tokenizer, ids: list[int], settings: GenerationSettings) -> str:
    """The text of an output, up to its first stop string or the limit.

    `ids` go past the limit if the output does. The text is then a `CutText`.
    """
    limit = settings.max_new_tokens
    form = output_form(settings.form)
    text = normalised(tokenizer.decode(ids[:limit], skip_special_tokens=True), form)
    if len(ids) > limit:
        if len(ids) < limit + LOOKAHEAD_TOKENS:  # it ended soon after the limit
            longer = normalised(tokenizer.decode(ids, skip_special_tokens=True), form)
        else:
            longer = settled_text(tokenizer, ids, in_nfc=bool(form))
        text = CutText(os.path.commonprefix([text, longer]))  # noqa: RUF071 (they are no paths)

    up_to_stop = cut_after_stop(text, settings.stop_strings)
    return text if up_to_stop is None else up_to_stop


def settled_text(tokenizer: Tokenizer, ids: list[int], in_nfc: bool = False) -> str:
    """The part of an unfinished output's text that no further token can change."""
    if hasattr(tokenizer, "token_texts"):
        decoder = IncrementalDecoder(tokenizer, skip_special_tokens=True)
        text = "".join(map(decoder.push, ids))
    else:
        # Byte fallback gives this character for one that is not complete yet.
        text = tokenizer.decode(ids, skip_special_tokens=True).rstrip("\ufffd")
        if getattr(tokenizer, "clean_up_tokenization_spaces", False):
            text = _BEFORE_CLEAN_UP.sub("", text)
    return settled_nfc(text) if in_nfc else text


def cut_after_stop(text: str, stop_strings: Sequence[str]) -> str | None:
    """The text up to the end of its first stop string, or None if it has none."""
    ends = [text.index(stop) + len(stop) for stop in stop_strings if stop in text]
    if not ends:
        return None
    return text[: min(ends)]


class TextWatcher:
    """Follows one output token by token, and says when it holds a stop string.

    Args:
        tokenizer: The model's.
        stop_strings: The texts that end the output.
        show: Gets each piece of text once it is final. It gets nothing past the stop string, though
            the last code may stand for more.
        in_nfc: Convert the text to NFC. A letter is then final only once the next has begun.
    """

    def __init__(
        self,
        tokenizer: Tokenizer,
        stop_strings: Sequence[str],
        show: Callable[[str], object] | None = None,
        in_nfc: bool = False,
    ) -> None:
        self.text = ""
        self.stopped = False
        self._tokenizer = tokenizer
        self._stop_strings = stop_strings
        self._show = show
        self._in_nfc = in_nfc
        self._decoded = ""
        # Our tokenizers decode token by token. Any other decodes all the ids again each time.
        self._ids: list[int] = []
        self._decoder: IncrementalDecoder | None = None
        if hasattr(tokenizer, "token_texts"):
            self._decoder = IncrementalDecoder(tokenizer, skip_special_tokens=True)

    def __call__(self, token: int) -> bool:
        if self._decoder:
            self._decoded += self._decoder.push(token)
        else:
            self._ids.append(token)
            self._decoded = settled_text(self._tokenizer, self._ids)
        self._extend(settled_nfc(self._decoded) if self._in_nfc else self._decoded)
        return self.stopped

    def finish(self, final_text: str | None = None) -> None:
        """Releases what was held back, as the output has ended. `final_text` is all of it, if known."""
        if final_text is None:
            if self._decoder:
                self._decoded += self._decoder.flush()
            else:
                self._decoded = self._tokenizer.decode(self._ids, skip_special_tokens=True)
            final_text = normalised(self._decoded, "nfc" if self._in_nfc else None)
        self._extend(final_text)

    def _extend(self, text: str) -> None:
        if self.stopped or len(text) <= len(self.text):
            return
        up_to_stop = cut_after_stop(text, self._stop_strings)
        if up_to_stop is not None:
            self.stopped = True
            text = up_to_stop
        if self._show:
            self._show(text[len(self.text) :])
        self.text = text


def token_watcher(
    tokenizer: Tokenizer,
    stop_strings: Sequence[str],
    stream: Stream | None,
    in_nfc: bool = False,
) -> Watcher | None:
    """A function that passes each token of an output to the stream, and says whether to stop.

    It is None if there is no stream and no stop string.
    """
    if not stop_strings and stream is None:
        return None
    stops = TextWatcher(tokenizer, stop_strings, in_nfc=in_nfc) if stop_strings else None

    def _watch(token: int) -> bool:
        if stream:
            stream(token)
        return stops is not None and stops(token)

    return _watch
