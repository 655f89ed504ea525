"""Where an output ends. Needs no torch.

Stop strings are looked for in the text and not in the ids, because a word's ids depend on its
neighbours.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from myt5_hf.codec.codec import IncrementalDecoder
from myt5_hf.codec.unicode_form import normalised, settled_nfc

if TYPE_CHECKING:
    from myt5_hf.decoding.settings import Tokenizer

# Gets each token of an output as it is written.
Stream = Callable[[int], None]
# Gets each token too, and says whether to stop.
Watcher = Callable[[int], bool]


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
            self._decoded = self._tokenizer.decode(self._ids, skip_special_tokens=True)
        self._extend(settled_nfc(self._decoded) if self._in_nfc else self._decoded)
        return self.stopped

    def finish(self) -> None:
        """Takes the text that was held back as final, because the output has ended."""
        if self._decoder:
            self._decoded += self._decoder.flush()
        self._extend(normalised(self._decoded, "nfc") if self._in_nfc else self._decoded)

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
