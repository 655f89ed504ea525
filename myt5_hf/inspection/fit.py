"""Measures how well the inventories fit a text, and finds out why it is long if it is."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import regex
from fontTools.unicodedata import script_name

from myt5_hf.codec.byte_maps import spelled_label
from myt5_hf.codec.codec import WIDE_NAME, Codec, load_codec, utf8_codec, wide_codec
from myt5_hf.errors import MyT5Error
from myt5_hf.files.records import result_header
from myt5_hf.inventory.scripts import NEUTRAL_SCRIPTS, script_of

Cause = dict[str, str]
"""A cause's name, what was found, and the advice."""

_SAMPLE_CHARACTERS = 500_000
_PIECE_CHARACTERS = 2000
# A cause is named if it touches this share of the text, or mending it saves this share.
_NOTICEABLE = 0.1
# A script has no useful rules if its text keeps more than this share of its UTF-8 length.
_NO_GAIN = 0.9

_MYANMAR = re.compile("[\u1000-\u109f]")
# Zawgyi stores the vowel E and the medial RA where they are seen, before their consonant, and ends
# a syllable with a sign that in Unicode must stand between two consonants.
_ZAWGYI_ORDER = re.compile(
    "(?<![\u1000-\u109f\uaa60-\uaa7f\ua9e0-\ua9ff])[\u1031\u103b]"  # before any consonant
    "|\u1039(?![\u1000-\u1021\u105a-\u105d])"  # with no consonant after it
)
_ZAWGYI_SHARE = 0.01
# Cherokee is left out, because Unicode counts its ordinary letters as capitals.
_CAPITALS = regex.compile(r"(?:(?!\p{Cherokee})\p{Lu}\p{M}*){2,}")


def measure_fit(documents: Iterable[str], codec: Codec | None = None) -> dict[str, Any]:
    """Measures a text under UTF-8, our inventories and `codec`, and names what makes it long.

    Lengths are of all the text. Causes are sought in a sample, with `codec` or the bundled one.
    """
    codec = codec or load_codec()
    coded = codec.with_spelled(False)
    codecs = {one.maps.name: one for one in (utf8_codec(), load_codec(), wide_codec())}
    own_name = codec.maps.name
    if own_name in codecs and codecs[own_name].maps.fingerprint != codec.maps.fingerprint:
        own_name = codec.maps.fingerprint  # another inventory has taken one of our names
    codecs[own_name] = coded
    own_label = spelled_label(own_name, codec.spelled)
    codecs[own_label] = codec

    sizes: Counter[str] = Counter()
    sample = _EvenSample()
    count = 0
    for document in documents:
        count += 1
        sample.add(document)
        for name, one in codecs.items():
            sizes[name] += len(one.encode(document))
    if not count:
        raise MyT5Error("there is no text to inspect")

    utf8_size = sizes["utf8"]
    lengths = {name: {"bytes": size, "of_utf8": size / utf8_size} for name, size in sizes.items()}
    return {
        **result_header("fit"),
        "documents": count,
        "inventory": own_label,
        "spelled": codec.spelled,
        "lengths": lengths,
        "causes": _causes(sample.pieces, coded),
    }


class _EvenSample:
    """Keeps every n-th piece of a stream of text, and doubles n whenever it holds too much."""

    def __init__(self) -> None:
        self.pieces: list[str] = []
        self._seen = 0
        self._stride = 1
        self._characters = 0

    def add(self, document: str) -> None:
        """Offers the pieces of one more document."""
        for start in range(0, len(document), _PIECE_CHARACTERS):
            if self._seen % self._stride == 0:
                self.pieces.append(document[start : start + _PIECE_CHARACTERS])
                self._characters += len(self.pieces[-1])
            self._seen += 1
            if self._characters > _SAMPLE_CHARACTERS:
                self.pieces = self.pieces[::2]
                self._stride *= 2
                self._characters = sum(map(len, self.pieces))


def _causes(texts: Sequence[str], codec: Codec) -> list[Cause]:
    if not codec.maps.merge:
        return []
    checks = (_zawgyi, _decomposed_letters, _capitals, _scripts_without_rules)
    return [cause for check in checks for cause in check(texts, codec)]


def _zawgyi(texts: Sequence[str], codec: Codec) -> Iterator[Cause]:
    share = _length(codec, filter(_is_zawgyi, texts)) / _length(codec, texts)
    if share >= _NOTICEABLE:
        yield {
            "cause": "zawgyi",
            "found": f"{share:.0%} of the length is Burmese in the Zawgyi encoding, which no inventory compresses.",
            "advice": "Convert it to Unicode, for example with ICU's transform Zawgyi-my.",
        }


def _is_zawgyi(text: str) -> bool:
    return len(_ZAWGYI_ORDER.findall(text)) > _ZAWGYI_SHARE * len(_MYANMAR.findall(text))


def _decomposed_letters(texts: Sequence[str], codec: Codec) -> Iterator[Cause]:
    saved = 1 - _length(codec, _composed(texts)) / _length(codec, texts)
    if saved >= _NOTICEABLE:
        yield {
            "cause": "decomposed",
            "found": f"Letters are decomposed (NFD); in composed form the text is {saved:.0%} shorter.",
            "advice": 'Normalise it to NFC, with unicodedata.normalize("NFC", text) or --normalise nfc.',
        }


def _capitals(texts: Sequence[str], codec: Codec) -> Iterator[Cause]:
    lowered = (_CAPITALS.sub(lambda run: run[0].lower(), text) for text in texts)
    saved = 1 - _length(codec, lowered) / _length(codec, texts)
    if saved >= _NOTICEABLE:
        yield {
            "cause": "capitals",
            "found": f"Words in capitals need a marker for each letter; in lower case the text is {saved:.0%} shorter.",
            "advice": "Change their case if it carries no meaning." + _wide_advice(texts, codec),
        }


def _scripts_without_rules(texts: Sequence[str], codec: Codec) -> Iterator[Cause]:
    total_utf8 = _length(utf8_codec(), texts)
    # Composed and in lower case, so that the other causes are not named a second time.
    for script, runs in _runs_by_script(_composed(texts)).items():
        utf8 = _length(utf8_codec(), runs)
        encoded = _length(codec, map(str.lower, runs))
        is_poor = utf8 >= _NOTICEABLE * total_utf8 and encoded > _NO_GAIN * utf8
        if is_poor and not _is_zawgyi(" ".join(runs)):
            advice = "Add rules for your language with `myt5 inventory extend`."
            yield {
                "cause": "script",
                "script": script,
                "found": f"The inventory has few or no rules for this text in {script_name(script)}"
                f" script, which stays at {encoded / utf8:.2f} of its UTF-8 length.",
                "advice": advice + _wide_advice(runs, codec),
            }


def _runs_by_script(texts: Iterable[str]) -> dict[str, list[str]]:
    """Cuts texts where the script changes. Spaces, digits and marks go with the letters before."""
    runs: dict[str, list[str]] = {}
    for text in texts:
        current = None
        start = 0
        for index, script in enumerate(map(script_of, text)):
            if script == current or script in NEUTRAL_SCRIPTS:
                continue
            if current:
                runs.setdefault(current, []).append(text[start:index])
            current = script
            start = index
        if current:
            runs.setdefault(current, []).append(text[start:])
    return runs


def _wide_advice(texts: Sequence[str], codec: Codec) -> str:
    """A sentence that recommends the wide inventory, or nothing if that would not help."""
    saved = 1 - _length(wide_codec(), texts) / _length(codec, texts)
    if saved < _NOTICEABLE:
        return ""
    adapting = "`myt5 adapt` adapts a model to that inventory"
    return f" With --byte-maps {WIDE_NAME} it is {saved:.0%} shorter; {adapting}."


def _composed(texts: Iterable[str]) -> list[str]:
    return [unicodedata.normalize("NFC", text) for text in texts]


def _length(codec: Codec, texts: Iterable[str]) -> int:
    data, _ = codec.encode_joined(tuple(texts))
    return len(data)
