"""Stop strings, found in the text and not in the ids, which depend on a word's neighbours. Needs no torch."""

from collections.abc import Callable, Sequence
from typing import Any

from myt5_hf.codec.codec import IncrementalDecoder
from myt5_hf.codec.unicode_form import normalised, settled_nfc


def cut_after_stop(text: str, stop_strings: Sequence[str]) -> str | None:
    """The text up to the end of its first stop string, or None if it has none."""
    ends = [place + len(stop) for stop in stop_strings if (place := text.find(stop)) >= 0]
    return text[: min(ends)] if ends else None


class TextWatcher:
    """Follows one output token by token, and says when it holds a stop string.

    `show` gets the text as it becomes final, and none past the stop string, though the last code may run on. With
    `in_nfc` the text is composed, so a letter is final only once the next has begun.
    """

    def __init__(
        self,
        tokenizer: Any,
        stop_strings: Sequence[str],
        show: Callable[[str], Any] | None = None,
        in_nfc: bool = False,
    ) -> None:
        self._in_nfc = in_nfc
        self._written = ""
        self._tokenizer, self._stop_strings, self._show = tokenizer, stop_strings, show
        self._decoder = IncrementalDecoder(tokenizer, True) if hasattr(tokenizer, "token_texts") else None
        self._ids: list[int] = []
        self.text, self.stopped = "", False

    def __call__(self, token: int) -> bool:
        if self._decoder:
            self._written += self._decoder.push(token)
        else:
            self._ids.append(token)
            self._written = self._tokenizer.decode(self._ids, skip_special_tokens=True)
        self._extend(settled_nfc(self._written) if self._in_nfc else self._written)
        return self.stopped

    def finish(self) -> None:
        if self._decoder:
            self._written += self._decoder.flush()
        self._extend(normalised(self._written, "nfc") if self._in_nfc else self._written)

    def _extend(self, text: str) -> None:
        if self.stopped or len(text) <= len(self.text):
            return
        cut = cut_after_stop(text, self._stop_strings)
        self.stopped, text = cut is not None, cut or text
        if self._show:
            self._show(text[len(self.text) :])
        self.text = text


def token_watcher(
    tokenizer: Any, stop_strings: Sequence[str], stream: Callable[[int], None] | None, in_nfc: bool = False
) -> Callable[[int], bool] | None:
    """What sees each token of a row, passes it on to the stream, and says whether to stop."""
    stops = TextWatcher(tokenizer, stop_strings, in_nfc=in_nfc) if stop_strings else None

    def watch(token: int) -> bool:
        if stream:
            stream(token)
        return bool(stops and stops(token))

    return watch if stream or stops else None
