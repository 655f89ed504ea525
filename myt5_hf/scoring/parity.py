"""The lengths of parallel text in several encodings, and how fair they are to each language.

Length is the mean per sentence, without the eos. Parity is a language's length divided by
English's. Compression is the saving against UTF-8.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from statistics import fmean
from typing import Any

from myt5_hf.codec.codec import Codec
from myt5_hf.data.parallel import shared_lines, warn_of_missing
from myt5_hf.diagnostics import progress_bar
from myt5_hf.errors import MissingFileError, MyT5Error
from myt5_hf.files.recipes import without_paths
from myt5_hf.files.records import MAX_JSON_BYTES, result_header
from myt5_hf.files.text import read_text
from myt5_hf.hub.locations import adapter_base, locate_file, optional_file, resolve_name
from myt5_hf.languages import paper_groups

FIGURES = ("length", "parity", "compression_pct")

# Gives the total length of some texts in one encoding.
Counter = Callable[[Sequence[str]], int]
# The `FIGURES` of one language or group, by encoding.
_Figures = dict[str, dict[str, float]]


def measure_parity(
    sentences: Mapping[str, Sequence[str]],
    codec: Codec,
    english: str,
    compare: Sequence[str] = (),
) -> dict[str, Any]:
    """Measures each language in each encoding, and gives the result of `myt5 parity`.

    A blank line is a missing translation, so parity counts only the lines that a language
    shares with English. `compare` names subword tokenizers to measure too.
    """
    counters = _counters(codec, compare)

    @lru_cache(maxsize=4)  # most languages have all lines, so the same ones are asked for again
    def totals_of(lines: tuple[str, ...]) -> dict[str, int]:
        """Counts these lines in each encoding."""
        return {name: counter(lines) for name, counter in counters.items()}

    # A line that is blank in every language is no sentence.
    count = sum(any(map(str.strip, row)) for row in zip(*sentences.values(), strict=True))
    languages = {}
    missing = {}
    for language, lines in progress_bar(sentences.items(), unit="language", disable=None):
        present = tuple(line for line in lines if line.strip())
        if not present:
            raise MyT5Error(f"the file of {language} holds no text")
        if len(present) < count:
            missing[language] = count - len(present)
        shared = shared_lines(language, lines, sentences[english])
        totals = totals_of(present)
        shared_totals = totals_of(tuple(lines[index] for index in shared))
        english_totals = totals_of(tuple(sentences[english][index] for index in shared))
        figures: _Figures = {}
        for name, total in totals.items():
            figures[name] = {
                "length": total / len(present),
                "parity": shared_totals[name] / english_totals[name],
                "compression_pct": 100 * (1 - total / totals["utf8"]),
            }
        languages[language] = figures
    warn_of_missing(missing)

    groups = {}
    for group, members in paper_groups(languages).items():
        groups[group] = _mean_figures([languages[member] for member in members])
    return {
        **result_header("parity"),
        "inventory": {"name": codec.maps.name, "fingerprint": codec.maps.fingerprint},
        "spelled": codec.spelled,
        "reference": english,
        "sentences": count,
        "missing": missing,
        "summary": {name: _summary(languages, name) for name in counters},
        "groups": groups,
        "languages": languages,
    }


def flat_rows(table: dict[str, Any], label: str) -> list[dict[str, Any]]:
    """Flattens a result's `languages` or `groups` to a column for each encoding and figure."""
    rows = []
    for name, encodings in table.items():
        row = {label: name}
        for encoding, figures in encodings.items():
            row |= {f"{encoding}_{key}": value for key, value in figures.items()}
        rows.append(row)
    return rows


def gini(values: Sequence[float]) -> float:
    """Computes the Gini coefficient, which is 0 if all values are equal and at most 1."""
    ordered = sorted(values)
    count = len(ordered)
    weighted = sum((2 * rank - count + 1) * value for rank, value in enumerate(ordered))
    return weighted / (count * sum(ordered))


def subword_counter(source: str) -> Counter:
    """Makes a function that counts a subword tokenizer's tokens, without special tokens.

    `source` is a `tokenizer.json`, or a folder or Hub name with any tokenizer.
    """
    from tokenizers import Tokenizer

    try:
        path = locate_file(source, "tokenizer.json")
    except MissingFileError:
        return _transformers_counter(source)
    try:
        tokenizer = Tokenizer.from_str(read_text(path, MAX_JSON_BYTES))
    except Exception as error:  # tokenizers raises plain Exception
        raise MyT5Error(f"{source} is not a tokenizer.json: {error}") from None
    tokenizer.no_padding()
    tokenizer.no_truncation()
    return lambda texts: sum(map(len, tokenizer.encode_batch(list(texts), add_special_tokens=False)))


def _transformers_counter(source: str) -> Counter:
    """A counter for a tokenizer that has no `tokenizer.json`. Importing transformers is slow."""
    from myt5_hf.model.loading import load_any_tokenizer

    if not optional_file(source, "tokenizer_config.json"):
        base = adapter_base(source)  # an adapter without a tokenizer uses its base model's
        if base:
            source = base[0]
    tokenizer = load_any_tokenizer(resolve_name(source))

    def count(texts: Sequence[str]) -> int:
        """Counts the tokens of these texts."""
        encoded = tokenizer(list(texts), add_special_tokens=False, verbose=False)
        return sum(map(len, encoded["input_ids"]))

    return count


def _counters(codec: Codec, compare: Sequence[str]) -> dict[str, Counter]:
    counters: dict[str, Counter] = {
        "myte": lambda texts: len(codec.encode_packed(texts)[0]),
        "utf8": lambda texts: len("".join(texts).encode()),
        "characters": lambda texts: sum(map(len, texts)),
    }
    for source in compare:
        name = without_paths(source, "path")
        if name in counters:
            name = f"{name} ({len(counters)})"
        counters[name] = subword_counter(source)
    return counters


def _mean_figures(members: list[_Figures]) -> _Figures:
    means = {}
    for encoding in members[0]:
        means[encoding] = {key: fmean(one[encoding][key] for one in members) for key in FIGURES}
    return means


def _summary(languages: dict[str, _Figures], encoding: str) -> dict[str, Any]:
    """How evenly one encoding treats the languages."""
    lengths = {language: row[encoding]["length"] for language, row in languages.items()}
    worst = max(lengths, key=lengths.__getitem__)
    no_shorter = [row for row in languages.values() if row[encoding]["length"] >= row["utf8"]["length"]]
    return {
        "mean_length": fmean(lengths.values()),
        "worst_language": worst,
        "worst_length": lengths[worst],
        "worst_parity": languages[worst][encoding]["parity"],
        "gini": gini(list(lengths.values())),
        "no_shorter_than_utf8": len(no_shorter),
    }
