"""Streamers, which give the output of `generate` as text while it is being written.

transformers' own decode all ids again at each step, and can print a letter that the next byte
turns into a capital. These decode each byte once, and give only text that is final.
"""

from typing import TYPE_CHECKING

from transformers import PreTrainedTokenizerBase, TextIteratorStreamer, TextStreamer

from myt5_hf.codec.codec import IncrementalDecoder
from myt5_hf.errors import MyT5Error
from myt5_hf.tokenizer.tokenizer import MyT5Tokenizer

if TYPE_CHECKING:
    from torch import Tensor


class MyT5Streamer(TextStreamer):
    """Prints text as `generate` writes it. A letter is held back while a marker or accent may follow.

    Args:
        tokenizer: The model's tokenizer.
        skip_prompt: Leave out the decoder's start id.
        kwargs: The options `skip_special_tokens` and `errors` of `decode`.

    Example:
        >>> streamer = myt5_hf.MyT5Streamer(tokenizer, skip_special_tokens=True)
        >>> _ = myt5_hf.generate(model, tokenizer, "two", streamer)
        deux
    """

    def __init__(
        self,
        tokenizer: MyT5Tokenizer,
        skip_prompt: bool = False,
        **kwargs: object,
    ) -> None:
        super().__init__(tokenizer, skip_prompt, **kwargs)
        skip_special_tokens = self.decode_kwargs.get("skip_special_tokens", False)
        errors = self.decode_kwargs.get("errors", "ignore")
        self._decoder = IncrementalDecoder(tokenizer, skip_special_tokens, errors)
        self.next_tokens_are_prompt = True

    def put(self, value: "Tensor") -> None:
        """Takes the next ids from `generate`."""
        if value.ndim > 1 and len(value) > 1:
            raise MyT5Error(f"a streamer follows one sequence, not a batch of {len(value)}")
        is_prompt = self.next_tokens_are_prompt
        self.next_tokens_are_prompt = False
        if is_prompt and self.skip_prompt:
            return
        ids = value.reshape(-1).tolist()
        text = "".join(map(self._decoder.push, ids))
        if text:
            self.on_finalized_text(text)

    def end(self) -> None:
        """Gives the text that was held back, and gets ready for the next output."""
        self.next_tokens_are_prompt = True
        self.on_finalized_text(self._decoder.flush(), stream_end=True)


class MyT5IteratorStreamer(MyT5Streamer, TextIteratorStreamer):
    """Yields the generated text as an iterator, for a `generate` that runs in another thread.

    Args:
        tokenizer: The model's tokenizer.
        skip_prompt: Leave out the decoder's start id.
        kwargs: As for `MyT5Streamer`, and `timeout` in seconds.

    Example:
        >>> from threading import Thread
        >>> streamer = myt5_hf.MyT5IteratorStreamer(tokenizer, skip_special_tokens=True)
        >>> Thread(target=myt5_hf.generate, args=(model, tokenizer, "two", streamer)).start()
        >>> "".join(streamer)
        'deux'
    """


def streamer_for(tokenizer: PreTrainedTokenizerBase) -> TextStreamer:
    """A streamer that prints any model's text, without special tokens."""
    kind = MyT5Streamer if isinstance(tokenizer, MyT5Tokenizer) else TextStreamer
    return kind(tokenizer, skip_prompt=True, skip_special_tokens=True)
