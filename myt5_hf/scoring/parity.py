"""Lengths of parallel text in several encodings, and how fair they are."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from statistics import fmean
from typing import Any

from tqdm import tqdm

from myt5_hf.codec.codec import Codec
from myt5_hf.data.parallel import shared_lines, warn_of_missing
from myt5_hf.errors import MissingFileError, MyT5Error
from myt5_hf.files.recipes import without_paths
from myt5_hf.files.records import MAX_JSON_BYTES, result_header
from myt5_hf.files.text import read_text
from myt5_hf.hub.locations import adapter_base, locate_file, optional_file, resolve_name
from myt5_hf.languages import paper_groups

Counter = Callable[[Sequence[str]], int]
FIGURES = ("length", "parity", "compression_pct")


def gini(values: Sequence[float]) -> float:
    ordered, count = sorted(values), len(values)
    return sum((2 * rank - count + 1) * value for rank, value in enumerate(ordered)) / (count * sum(ordered))


def subword_counter(source: str) -> Counter:
    """`source` is a `tokenizer.json`, or a folder or Hub name with one or with a tokenizer that transformers loads."""
    from tokenizers import Tokenizer

    try:
        path = locate_file(source, "tokenizer.json")
    except MissingFileError:
        from myt5_hf.model.loading import load_any_tokenizer

        base = None if optional_file(source, "tokenizer_config.json") else adapter_base(source)
        loaded = load_any_tokenizer(resolve_name(base[0] if base else source))
        return lambda texts: sum(map(len, loaded(list(texts), add_special_tokens=False, verbose=False)["input_ids"]))
    try:
        tokenizer = Tokenizer.from_str(read_text(path, MAX_JSON_BYTES))
    except Exception as error:  # tokenizers raises plain Exception
        raise MyT5Error(f"{source} is not a tokenizer.json: {error}") from None
    tokenizer.no_padding()
    tokenizer.no_truncation()
    return lambda texts: sum(map(len, tokenizer.encode_batch(list(texts), add_special_tokens=False)))


def measure_parity(
    sentences: Mapping[str, Sequence[str]], codec: Codec, english: str, compare: Sequence[str] = ()
) -> dict[str, Any]:
    """Length is the mean per sentence, without eos; parity is length over English's; compression is against UTF-8.

    A blank line is a missing translation: parity counts only the lines that a language shares with English.
    """
    counters: dict[str, Counter] = {
        "myte": lambda texts: len(codec.encode_packed(texts)[0]),
        "utf8": lambda texts: len("".join(texts).encode()),
        "characters": lambda texts: sum(map(len, texts)),
    }
    for source in compare:
        name = without_paths(source, "path")
        counters[name if name not in counters else f"{name} ({len(counters)})"] = subword_counter(source)

    @lru_cache(maxsize=4)
    def totals_of(lines: tuple[str, ...]) -> dict[str, int]:
        return {name: counter(lines) for name, counter in counters.items()}

    # A line that is blank in every language is no sentence.
    count = sum(any(map(str.strip, row)) for row in zip(*sentences.values(), strict=True))
    languages, missing = {}, {}
    for language, lines in tqdm(sentences.items(), unit="language", disable=None):
        if not (own := [line for line in lines if line.strip()]):
            raise MyT5Error(f"the file of {language} holds no text")
        if len(own) < count:
            missing[language] = count - len(own)
        shared = shared_lines(language, lines, sentences[english])
        paired, twins = (tuple(side[index] for index in shared) for side in (lines, sentences[english]))
        totals, wanted = totals_of(tuple(own)), totals_of(twins)
        languages[language] = {
            name: {
                "length": total / len(own),
                "parity": totals_of(paired)[name] / wanted[name],
                "compression_pct": 100 * (1 - total / totals["utf8"]),
            }
            for name, total in totals.items()
        }
    warn_of_missing(missing)
    groups = {
        group: {name: {key: fmean(languages[m][name][key] for m in members) for key in FIGURES} for name in counters}
        for group, members in paper_groups(languages).items()
    }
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


def _summary(languages: dict[str, Any], name: str) -> dict[str, Any]:
    lengths = {language: row[name]["length"] for language, row in languages.items()}
    worst = max(lengths, key=lengths.__getitem__)
    return {
        "mean_length": fmean(lengths.values()),
        "worst_language": worst,
        "worst_length": lengths[worst],
        "worst_parity": languages[worst][name]["parity"],
        "gini": gini(list(lengths.values())),
        "no_shorter_than_utf8": sum(lengths[language] >= row["utf8"]["length"] for language, row in languages.items()),
    }


def flat_rows(table: dict[str, Any], label: str) -> list[dict[str, Any]]:
    """`languages` or `groups` of a result, with a column for each encoding and figure."""
    return [
        {label: name}
        | {f"{encoding}_{key}": value for encoding, figures in row.items() for key, value in figures.items()}
        for name, row in table.items()
    ]
