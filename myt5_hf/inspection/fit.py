"""How well the inventories fit a text, and why it is long if it is."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any

import regex
from fontTools.unicodedata import script_name

from myt5_hf.codec.codec import WIDE_NAME, Codec, load_codec, utf8_codec, wide_codec
from myt5_hf.errors import MyT5Error
from myt5_hf.files.records import result_header
from myt5_hf.inventory.scripts import NEUTRAL_SCRIPTS, script_of

_SAMPLE_CHARACTERS, _PIECE_CHARACTERS = 500_000, 2000
# A cause is named if it touches this share of the text, and mending it saves this share of the length.
_NOTICEABLE = 0.1
_NO_GAIN = 0.9
_MYANMAR = re.compile("[\u1000-\u109f]")
# Zawgyi stores the vowel E and the medial RA where they are seen, before their consonant, and ends a syllable with
# what in Unicode must stand between two consonants.
_ZAWGYI_ORDER = re.compile(
    "(?<![\u1000-\u109f\uaa60-\uaa7f\ua9e0-\ua9ff])[\u1031\u103b]|\u1039(?![\u1000-\u1021\u105a-\u105d])"
)
_ZAWGYI_SHARE = 0.01
# Cherokee's ordinary letters count as capitals.
_CAPITALS = regex.compile(r"(?:(?!\p{Cherokee})\p{Lu}\p{M}*){2,}")


def measure_fit(documents: Iterable[str], codec: Codec | None = None) -> dict[str, Any]:
    """Lengths are of all the text. Causes are looked for in an even sample, with `codec` or the bundled one."""
    codec = codec or load_codec()
    codecs = {one.maps.name: one for one in (utf8_codec(), load_codec(), wide_codec())}
    known = codecs.get(codec.maps.name)
    own_name = (
        codec.maps.name if not known or known.maps.fingerprint == codec.maps.fingerprint else codec.maps.fingerprint
    )
    coded = codec.with_spelled(False)
    codecs[own_name] = coded
    if codec.spelled:
        own_name += " (spelled)"
        codecs[own_name] = codec
    lengths, count, sample = Counter[str](), 0, _EvenSample()
    for count, document in enumerate(documents, 1):  # noqa: B007
        sample.add(document)
        for name, one in codecs.items():
            lengths[name] += len(one.encode(document))
    if not count:
        raise MyT5Error("there is no text to inspect")
    return {
        **result_header("fit"),
        "documents": count,
        "inventory": own_name,
        "spelled": codec.spelled,
        "lengths": {name: {"bytes": size, "of_utf8": size / lengths["utf8"]} for name, size in lengths.items()},
        "causes": list(_causes(sample.pieces, coded)) if codec.maps.merge else [],
    }


class _EvenSample:
    """Every n-th piece, with n doubled whenever there is too much."""

    def __init__(self) -> None:
        self.pieces: list[str] = []
        self._seen, self._stride, self._characters = 0, 1, 0

    def add(self, document: str) -> None:
        for start in range(0, len(document), _PIECE_CHARACTERS):
            if self._seen % self._stride == 0:
                self.pieces.append(document[start : start + _PIECE_CHARACTERS])
                self._characters += len(self.pieces[-1])
            self._seen += 1
            if self._characters > _SAMPLE_CHARACTERS:
                self.pieces, self._stride = self.pieces[::2], 2 * self._stride
                self._characters = sum(map(len, self.pieces))


def _length(codec: Codec, texts: Iterable[str]) -> int:
    return len(codec.encode_joined(tuple(texts))[0])


def _is_zawgyi(text: str) -> bool:
    return len(_ZAWGYI_ORDER.findall(text)) > _ZAWGYI_SHARE * len(_MYANMAR.findall(text))


def _causes(texts: Sequence[str], codec: Codec) -> Iterator[dict[str, str]]:
    length, utf8 = _length(codec, texts), _length(utf8_codec(), texts)

    def saving(changed: Iterable[str], other: Codec = codec) -> float:
        return 1 - _length(other, changed) / length

    if (share := _length(codec, filter(_is_zawgyi, texts)) / length) >= _NOTICEABLE:
        yield {
            "cause": "zawgyi",
            "found": f"{share:.0%} of the length is in Zawgyi, which to the inventories is not Burmese.",
            "advice": "Convert it to Unicode, for example with ICU's transform Zawgyi-my.",
        }
    composed = [unicodedata.normalize("NFC", text) for text in texts]
    if (saved := saving(composed)) >= _NOTICEABLE:
        yield {
            "cause": "decomposed",
            "found": f"Letters are stored in parts (NFD); composed, the text is {saved:.0%} shorter.",
            "advice": 'Normalise it to NFC, with unicodedata.normalize("NFC", text) or --normalise nfc.',
        }
    if (saved := saving(_CAPITALS.sub(lambda run: run[0].lower(), text) for text in texts)) >= _NOTICEABLE:
        with_wide = saving(texts, wide_codec())
        yield {
            "cause": "capitals",
            "found": f"Words in capitals take a marker for each letter; in lower case the text is {saved:.0%} shorter.",
            "advice": "Change their case if it carries no meaning." + _try_wide(with_wide),
        }
    for script, runs in _runs_by_script(composed).items():
        plain, size = _length(utf8_codec(), runs), _length(codec, map(str.lower, runs))
        if plain >= _NOTICEABLE * utf8 and size > _NO_GAIN * plain and not _is_zawgyi(" ".join(runs)):
            yield {
                "cause": "script",
                "script": script,
                "found": f"The inventory has few or no rules for this text in {script_name(script)} script, which "
                f"stays at {size / plain:.2f} of its UTF-8 length.",
                "advice": "Add rules for your language with `myt5 inventory extend`."
                + _try_wide(1 - _length(wide_codec(), runs) / _length(codec, runs)),
            }


def _try_wide(saved: float) -> str:
    advice = f" With --byte-maps {WIDE_NAME} it is {saved:.0%} shorter; `myt5 adapt` moves a model there."
    return advice if saved >= _NOTICEABLE else ""


def _runs_by_script(texts: Iterable[str]) -> dict[str, list[str]]:
    """Spaces, digits and marks go with the letters before them."""
    runs: dict[str, list[str]] = {}
    for text in texts:
        owners, last = [], None
        for script in map(script_of, text):
            owners.append(last := last if script in NEUTRAL_SCRIPTS else script)
        for script, members in groupby(zip(owners, text, strict=True), lambda pair: pair[0]):
            if script:
                runs.setdefault(script, []).append("".join(character for _, character in members))
    return runs
