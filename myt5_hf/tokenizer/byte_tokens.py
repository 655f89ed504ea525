"""Bytes by their token names, two hex digits, which is how stock's lower-level methods take them."""

from collections.abc import Iterable
from itertools import groupby

from myt5_hf.codec.backend import core
from myt5_hf.codec.layout import BYTE_OFFSET

BYTE_TOKENS = tuple(f"{byte:02x}" for byte in range(256))
ID_OF_BYTE_TOKEN = {token: byte + BYTE_OFFSET for byte, token in enumerate(BYTE_TOKENS)}


def byte_tokens(data: bytes) -> list[str]:
    return [BYTE_TOKENS[byte] for byte in data]


class TokenRewriter:
    """Stands in for stock's `ByteRewriter`. Tokens that are not bytes pass through."""

    def __init__(self, forward: core.Rewriter, backward: core.Rewriter) -> None:
        self._forward, self._backward = forward, backward

    def rewrite_bytes(self, in_bytes: Iterable[str], reverse: bool = False) -> list[str]:
        rewriter = self._backward if reverse else self._forward
        tokens: list[str] = []
        for are_bytes, group in groupby(in_bytes, ID_OF_BYTE_TOKEN.__contains__):
            run = list(group)
            tokens += byte_tokens(rewriter.rewrite(bytes.fromhex("".join(run)))) if are_bytes else run
        return tokens
