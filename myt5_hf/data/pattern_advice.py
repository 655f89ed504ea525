"""Writes a pattern for given files, so that a refusal or a guess about their names can say what works."""

import os
import re
import shlex
from collections.abc import Mapping, Sequence
from itertools import takewhile
from pathlib import Path

from myt5_hf.data.patterns import Match, find_matches, of_split, split_of_word, split_words
from myt5_hf.errors import MyT5Error

_TOKEN = re.compile(r"\{\w+\}|[^\W_]+|.", re.DOTALL)
_MOST_TRIED = 8
_LISTED = 4


def pattern_advice(root: Path, files: Mapping[Path, str | None], split: str) -> str:
    """A clause that gives a pattern for these files of one split, and says what it reads.

    `files` have the part of their path that is their language, if any is. Each pattern is tried before it is given.
    """
    with_language_first = sorted(files, key=lambda path: not files[path])
    templates = list(
        dict.fromkeys(_template(path.relative_to(root), files[path], split) for path in with_language_first)
    )
    tried = []
    for template in filter(None, [*templates[:_MOST_TRIED], _merged(templates)]):
        pattern = os.path.join(root, template)
        try:
            tried.append((pattern, of_split(find_matches(pattern, split), split)))
        except MyT5Error:
            continue

    def fit(matches: list[Match]) -> int:
        return sum(1 if match.path in files else -1 for match in matches)

    pattern, matches = max(tried, key=lambda pair: fit(pair[1]), default=("", []))
    if not any(match.path in files for match in matches):
        return f"give one file as the data, such as {shlex.quote(str(with_language_first[0]))}"
    # `swe_100` beside `swe` is more likely another version than another language.
    languages = {match.language or "" for match in matches}
    plain = sorted(name for name in languages if re.sub(r"[._ -][^._ -]+$", "", name) not in languages - {name})
    arguments = [pattern, "--languages", ",".join(plain)] if len(plain) < len(languages) else [pattern]
    read = [match for match in matches if (match.language or "") in plain]
    return f"give the data as {shlex.join(arguments)}, which reads {_describe(read)}"


def _template(path: Path, language: str | None, split: str) -> str:
    """The path with placeholders for its split and language. A split that is a whole word wins."""
    text = path.as_posix()
    for edge in (r"(?<![^\W_]){}(?![^\W_])", "{}"):
        words = re.findall(edge.replace("{}", split_words(split)), text)
        if own := [word for word in words if split_of_word(word) == split_of_word(split)]:
            text = re.sub(edge.replace("{}", re.escape(own[0])), "{split}", text)
            break
    if language:
        text = re.sub(rf"(?<![^\W_])(?<!\{{){re.escape(language)}(?![^\W_])", "{language}", text)
    return text


def _merged(templates: Sequence[str]) -> str | None:
    """One template for all, with `*` where their names differ."""
    parts = [template.split("/") for template in templates]
    if len(set(map(len, parts))) > 1:
        return None
    return "/".join(map(_merged_name, zip(*parts, strict=True)))


def _merged_name(names: Sequence[str]) -> str:
    if len(set(names)) == 1:
        return names[0]
    rows = [_TOKEN.findall(name) for name in names]
    start = _common_start(rows)
    end = _common_start([row[len(start) :][::-1] for row in rows])
    return "".join([*start, "*", *end[::-1]])


def _common_start(rows: Sequence[list[str]]) -> list[str]:
    return [tokens[0] for tokens in takewhile(lambda tokens: len(set(tokens)) == 1, zip(*rows, strict=False))]


def _describe(matches: Sequence[Match]) -> str:
    described = _listed([match.path.name for match in matches])
    languages = list(dict.fromkeys(match.language for match in matches if match.language))
    if len(languages) > 1:
        return f"{described} as the languages {_listed(languages)}"
    return f"{described} as the language {languages[0]}" if languages else described


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more
