"""Tokens by their names: bytes, which are named by two hex digits, and added tokens like `</s>`."""

import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from itertools import accumulate, groupby

from transformers import AddedToken

from myt5_hf.codec.backend import core
from myt5_hf.codec.layout import BYTE_OFFSET, FIRST_ADDED_ID
from myt5_hf.codec.reference import TokenTexts

BYTE_TOKENS = tuple(f"{byte:02x}" for byte in range(256))
ID_OF_BYTE_TOKEN = {token: byte + BYTE_OFFSET for byte, token in enumerate(BYTE_TOKENS)}


def byte_tokens(data: bytes) -> list[str]:
    """The token name of each byte."""
    return [BYTE_TOKENS[byte] for byte in data]


class TokenRewriter:
    """Applies rules to token names, as transformers' `ByteRewriter` does."""

    def __init__(self, forward: core.Rewriter, backward: core.Rewriter) -> None:
        self._forward = forward
        self._backward = backward

    def rewrite_bytes(self, in_bytes: Iterable[str], reverse: bool = False) -> list[str]:
        """Rewrites each run of byte tokens. Other tokens stay as they are."""
        rewriter = self._backward if reverse else self._forward
        tokens: list[str] = []
        for are_bytes, run in groupby(in_bytes, ID_OF_BYTE_TOKEN.__contains__):
            if are_bytes:
                tokens += byte_tokens(rewriter.rewrite(bytes.fromhex("".join(run))))
            else:
                tokens += run
        return tokens


@dataclass
class Chunk:
    """An added token, or the text between two, and where it starts in the whole text."""

    text: str
    start: int


class AddedTokens:
    """A snapshot of a tokenizer's added tokens, arranged so that they are quick to find in text."""

    def __init__(
        self,
        tokens: dict[int, AddedToken],
        trie_split: Callable[[str], list[str]],
    ) -> None:
        self._tokens = dict(tokens)
        self.id_of = {token.content: token_id for token_id, token in tokens.items()}
        names = sorted(self.id_of, key=len, reverse=True)
        self._pattern = re.compile(f"({'|'.join(map(re.escape, names))})")
        self._initials = {name[0] for name in names}
        # Where tokens can overlap, only transformers' own slow trie breaks ties as its tokenizer does.
        can_overlap = any(self._initials.intersection(name[1:]) for name in names)
        self._split = trie_split if can_overlap else self._pattern.split

    def occur_in(self, texts: Iterable[str]) -> bool:
        """Whether any of the texts holds an added token."""
        # Every call of the tokenizer comes here. Looking for one character is far quicker than
        # the pattern, and the only initial is usually `<`.
        for initial in self._initials:
            for text in texts:
                if initial in text and self._pattern.search(text):
                    return True
        return False

    def chunks(self, text: str) -> list[Chunk]:
        """Splits a text into tokens and what lies between, less the spaces that tokens strip."""
        parts = list(filter(None, self._split(text)))
        starts = accumulate(map(len, parts), initial=0)
        # An empty chunk at each end gives every token two neighbours.
        chunks = [Chunk("", 0), *map(Chunk, parts, starts), Chunk("", len(text))]
        for left, chunk, right in zip(chunks, chunks[1:], chunks[2:], strict=False):
            if chunk.text in self.id_of:
                _apply_token_options(self._tokens[self.id_of[chunk.text]], left, chunk, right)
        return [chunk for chunk in chunks if chunk.text]

    def texts_by_id(self, skipped: Collection[int]) -> TokenTexts:
        """What each id that is not a byte decodes to. The `skipped` ones decode to nothing."""
        texts: list[bytes | None] = [None] * max(FIRST_ADDED_ID, max(self._tokens) + 1)
        for token_id, token in self._tokens.items():
            if not BYTE_OFFSET <= token_id < FIRST_ADDED_ID:
                texts[token_id] = b"" if token_id in skipped else token.content.encode()
        return tuple(texts)


def _apply_token_options(token: AddedToken, left: Chunk, chunk: Chunk, right: Chunk) -> None:
    """Changes a token's chunk and its neighbours as `lstrip`, `rstrip` and `single_word` ask."""
    touches_left = left.text[-1:] not in ("", " ")
    touches_right = right.text[:1] not in ("", " ")
    if token.lstrip:
        left.text = left.text.rstrip()
    if token.rstrip:
        stripped = right.text.lstrip()
        right.start += len(right.text) - len(stripped)
        right.text = stripped

    # Inside a word, a `single_word` token is ordinary text.
    if token.single_word and touches_left:
        left.text += chunk.text
        chunk.text = ""
    elif token.single_word and touches_right:
        right.text = chunk.text + right.text
        right.start = chunk.start
        chunk.text = ""
