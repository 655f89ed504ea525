"""Finds and reads what a recipe's sources hold for each language."""

import glob
import hashlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

from myt5_hf.data.documents import matching_files, open_documents, read_documents, stored_files
from myt5_hf.data.parallel import read_parallel
from myt5_hf.data.word_lists import has_ids, read_frequencies, read_muse_words
from myt5_hf.errors import MyT5Error
from myt5_hf.files.formats import JSON_LINES, TEXT
from myt5_hf.files.recipes import expand_path
from myt5_hf.hub.datasets import dataset_text, stream_dataset
from myt5_hf.inventory.recipe import ALL_LANGUAGES, InventoryRecipe, Source

# A frequency list counts as a text of this many words, whatever the unit of its numbers.
WORDS_PER_FREQUENCY_LIST = 1_000_000
_SAMPLE_TEXTS = 1000


@dataclass(frozen=True)
class Material:
    """One source's part for one language."""

    source: Source
    language: str
    files: tuple[Path, ...] = ()
    sentences: tuple[str, ...] = ()

    def documents(self) -> Iterator[str]:
        documents = islice(self._all_documents(), self.source.max_documents)
        return map(str.upper, documents) if self.source.upper_case else documents

    @property
    def name(self) -> str:
        return f"{self.language}-capitals" if self.source.upper_case else self.language

    def _all_documents(self) -> Iterator[str]:
        source = self.source
        yield from self.sentences
        if source.kind == "text":
            for file in self.files:
                yield from read_documents(file, source.text_field, source.encoding)
        elif source.kind == "dataset":
            path = expand_path(source.path, self.language)
            name = source.name and expand_path(source.name, self.language)
            for index, record in enumerate(stream_dataset(path, name, source.split or "train")):
                yield dataset_text(record, source.text_field, f"{path}, record {index}")

    def frequencies(self) -> Iterator[tuple[str, float]]:
        for file in self.files if self.source.kind == "frequencies" else ():
            power, upper = self.source.frequency_power, self.source.upper_case
            total = sum(frequency**power for _, frequency in read_frequencies(file, self.source.encoding) if frequency)
            for word, frequency in read_frequencies(file, self.source.encoding):
                if frequency:
                    yield word.upper() if upper else word, frequency**power / total * WORDS_PER_FREQUENCY_LIST

    def dictionary_words(self) -> set[str]:
        files = self.files if self.source.kind == "muse" else ()
        return {word for file in files for word in read_muse_words(file, self.source.encoding)}

    def identity(self) -> list[Any]:
        """Changes whenever the content may have, without reading a corpus to find out."""
        source = self.source
        found, dataset = list(self.files), None
        if source.kind == "dataset":
            dataset = [expand_path(source.path), source.name, source.split]
            found = matching_files(expand_path(source.path, self.language))  # none for one on the Hub
        files = [
            [file.name, file.stat().st_size, file.stat().st_mtime_ns] for path in found for file in stored_files(path)
        ]
        # Tables were once read as lines, so what was learned from them then must not be found again.
        files += [["by columns"]] * any(source.kind != "muse" and _is_table(source, file) for file in self.files)
        # Named only if set, so that entries from before these settings are still found.
        files += [[source.upper_case, source.frequency_power]] * (source.upper_case or source.frequency_power != 1)
        sentences = hashlib.sha256("\n".join(self.sentences).encode()).hexdigest()
        return [source.kind, source.text_field, source.encoding, source.max_documents, files, dataset, sentences]


def _is_table(source: Source, file: Path) -> bool:
    if source.kind == "frequencies":
        return has_ids(file, source.encoding)
    return open_documents(file, source.text_field, source.encoding).format not in (TEXT, JSON_LINES)


def parallel_text(recipe: InventoryRecipe) -> dict[str, list[str]]:
    for source in recipe.sources:
        if source.kind == "parallel":
            return read_parallel(expand_path(source.path), source.split or "dev", encoding=source.encoding)
    return {}


def other_text(recipe: InventoryRecipe) -> dict[str, list[str]]:
    """What an extension's effect on other languages is judged by."""
    return read_parallel(expand_path(recipe.protected), "dev") if recipe.protected else parallel_text(recipe)


def sample_of(materials: Sequence[Material]) -> list[str]:
    """The start of each of a language's sources: of its text if it has any, and else of its word lists."""
    documents = [text for material in materials for text in islice(material.documents(), _SAMPLE_TEXTS)]
    words = (chain((word for word, _ in m.frequencies()), sorted(m.dictionary_words())) for m in materials)
    return documents or [word for found in words for word in islice(found, _SAMPLE_TEXTS)]


def sample_sentences(recipe: InventoryRecipe) -> dict[str, list[str]]:
    """All of the recipe's parallel text or, without any, a sample of its own languages."""
    return other_text(recipe) or {language: sample_of(found) for language, found in gather_materials(recipe).items()}


def gather_materials(recipe: InventoryRecipe) -> dict[str, list[Material]]:
    """A source may lack some of the languages, but not all, and each language needs some words."""
    parallel = parallel_text(recipe)
    languages = recipe.languages or list(parallel)
    if languages == ALL_LANGUAGES:
        languages = sorted({*parallel, *(name for source in recipe.sources for name in _languages_with_files(source))})
    materials: dict[str, list[Material]] = {language: [] for language in languages}
    for source in recipe.sources:
        found = [material for language in languages if (material := _material(source, language, parallel))]
        if not found:
            raise MyT5Error(f"the source {source.path} has no file for any of the recipe's languages")
        for material in found:
            materials.setdefault(material.name, []).append(material)
    served = {material.language for found in materials.values() for material in found}
    if missing := [language for language in languages if language not in served]:
        raise MyT5Error(f"no source has anything for {', '.join(missing)}")
    return {name: found for name, found in materials.items() if found and (name in served or _has_case(found))}


def _has_case(materials: Sequence[Material]) -> bool:
    text = "".join(sample_of(materials))
    return 2 * sum(map(str.isupper, text)) > sum(map(str.isalpha, text))


def _languages_with_files(source: Source) -> list[str]:
    if source.kind == "parallel":
        return []
    pattern = expand_path(source.path)
    before, mark, after = pattern.partition("{language}")
    if source.kind == "dataset" or not mark or re.search(r"[*?\[]", before):
        raise MyT5Error(
            f'with languages: ["*"], {source.path} needs to be files, with {{language}} before any wildcard'
        )
    ending = after.split("/")[0]
    names = (path[len(before) :] for path in glob.glob(f"{before}*{ending}"))
    return [re.sub(re.escape(ending).replace(r"\*", ".*") + "$", "", name) for name in names]


def _material(source: Source, language: str, parallel: dict[str, list[str]]) -> Material | None:
    if source.kind == "dataset":
        return Material(source, language)
    if source.kind == "parallel":
        return Material(source, language, sentences=tuple(parallel[language])) if language in parallel else None
    files = tuple(matching_files(expand_path(source.path, language)))
    return Material(source, language, files) if files else None
