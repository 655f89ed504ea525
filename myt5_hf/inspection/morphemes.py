"""Shows how a text divides into morphemes."""

from dataclasses import dataclass

from myt5_hf.codec.codec import Codec


@dataclass
class _Morpheme:
    """A run of characters, and the MYTE bytes that stand for it."""

    start: int
    end: int
    encoded: bytearray


def split_morphemes(codec: Codec, text: str) -> list[dict[str, str]]:
    """A row for each code, or each character outside one, with its text, UTF-8 and MYTE.

    Codes that share a character share a row.
    """
    encoded, spans = codec.encode_with_spans(text)
    morphemes: list[_Morpheme] = []
    for byte, (start, end) in zip(encoded, spans.tolist(), strict=True):
        if not morphemes or start >= morphemes[-1].end:
            morphemes.append(_Morpheme(start, end, bytearray()))
        morphemes[-1].end = end
        morphemes[-1].encoded.append(byte)

    rows = []
    for morpheme in morphemes:
        part = text[morpheme.start : morpheme.end]
        utf8 = part.encode().hex(" ")
        rows.append({"text": part, "utf8": utf8, "myte": morpheme.encoded.hex(" ")})
    return rows
