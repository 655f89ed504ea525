"""Finds and reads what a recipe's sources hold for each language."""

import glob
import hashlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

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
    """What one source holds for one language: files, parallel sentences or a dataset."""

    source: Source
    language: str
    files: tuple[Path, ...] = ()
    sentences: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        """The language's name in the build, where text in capitals is a language of its own."""
        if self.source.upper_case:
            return f"{self.language}-capitals"
        return self.language

    def documents(self) -> Iterator[str]:
        """Yields the running text. A word list or dictionary has none."""
        documents = islice(self._all_documents(), self.source.max_documents)
        if self.source.upper_case:
            return map(str.upper, documents)
        return documents

    def _all_documents(self) -> Iterator[str]:
        source = self.source
        yield from self.sentences
        if source.kind == "text":
            field = source.text_field
            for file in self.files:
                yield from read_documents(file, field, source.encoding, quotes=source.quotes)
        elif source.kind == "dataset":
            path = expand_path(source.path, self.language)
            name = expand_path(source.name, self.language) if source.name else None
            for index, record in enumerate(stream_dataset(path, name, source.split or "train")):
                yield dataset_text(record, source.text_field, f"{path}, record {index}")

    def frequencies(self) -> Iterator[tuple[str, float]]:
        """Yields the words of frequency lists, each with its count in a text of the fixed size."""
        if self.source.kind != "frequencies":
            return
        for file in self.files:
            # The list is read twice, so that it is never held in memory.
            total = sum(weight for _, weight in self._weighted_words(file))
            for word, weight in self._weighted_words(file):
                if self.source.upper_case:
                    word = word.upper()
                yield word, weight / total * WORDS_PER_FREQUENCY_LIST

    def _weighted_words(self, file: Path) -> Iterator[tuple[str, float]]:
        source = self.source
        for word, frequency in read_frequencies(file, source.encoding, quotes=source.quotes):
            if frequency:
                yield word, frequency**source.frequency_power

    def dictionary_words(self) -> set[str]:
        """The words of MUSE dictionaries. Any other source has none."""
        words: set[str] = set()
        if self.source.kind == "muse":
            for file in self.files:
                words |= read_muse_words(file, self.source.encoding)
        return words

    def identity(self) -> list[object]:
        """Values that change whenever the content may have, found without reading a corpus.

        They name an entry in the cache, so they must stay the same from release to release.
        """
        source = self.source
        paths = list(self.files)
        dataset = None
        if source.kind == "dataset":
            dataset = [expand_path(source.path), source.name, source.split]
            paths = matching_files(expand_path(source.path, self.language))  # none on the Hub

        details: list[list[object]] = []
        for file in chain.from_iterable(map(stored_files, paths)):
            details.append([file.name, file.stat().st_size, file.stat().st_mtime_ns])
        # The first release read tables as lines. What it learned from them must not be found.
        if source.kind != "muse" and any(_is_table(source, file) for file in self.files):
            details.append(["by columns"])
        # Named only if set, so that entries from before these settings are still found.
        if source.upper_case or source.frequency_power != 1:
            details.append([source.upper_case, source.frequency_power])
        if source.quotes != "auto":
            details.append([source.quotes])

        settings = [source.kind, source.text_field, source.encoding, source.max_documents]
        sentences = hashlib.sha256("\n".join(self.sentences).encode()).hexdigest()
        return [*settings, details, dataset, sentences]


def _is_table(source: Source, file: Path) -> bool:
    if source.kind == "frequencies":
        return has_ids(file, source.encoding)
    return open_documents(file, source.text_field, source.encoding).format not in (TEXT, JSON_LINES)


def gather_materials(recipe: InventoryRecipe) -> dict[str, list[Material]]:
    """Finds each language's materials.

    A source may lack some of the languages, but not all, and each language needs some source.
    """
    parallel = parallel_text(recipe)
    languages = recipe.languages or list(parallel)
    if languages == ALL_LANGUAGES:
        languages = sorted(set(parallel).union(*map(_languages_with_files, recipe.sources)))

    materials: dict[str, list[Material]] = {language: [] for language in languages}
    served = set()
    for source in recipe.sources:
        found = list(_materials_of(source, languages, parallel))
        if not found:
            problem = "has no file for any of the recipe's languages"
            raise MyT5Error(f"the source {source.path} {problem}")
        for material in found:
            materials.setdefault(material.name, []).append(material)
            served.add(material.language)
    if missing := [language for language in languages if language not in served]:
        raise MyT5Error(f"no source has anything for {', '.join(missing)}")

    # A name that is no language stands for text in capitals, which needs a script with case.
    for name, found in list(materials.items()):
        if not found or (name not in served and not _has_case(found)):
            del materials[name]
    return materials


def _materials_of(
    source: Source,
    languages: Sequence[str],
    parallel: dict[str, list[str]],
) -> Iterator[Material]:
    """Yields a material for each language that the source has."""
    for language in languages:
        if source.kind == "dataset":
            yield Material(source, language)
        elif source.kind == "parallel":
            if language in parallel:
                yield Material(source, language, sentences=tuple(parallel[language]))
        elif files := matching_files(expand_path(source.path, language)):
            yield Material(source, language, tuple(files))


def _languages_with_files(source: Source) -> list[str]:
    """The names that stand in the place of `{language}` in the paths that exist."""
    if source.kind == "parallel":
        return []
    before, placeholder, after = expand_path(source.path).partition("{language}")
    if source.kind == "dataset" or not placeholder or re.search(r"[*?\[]", before):
        raise MyT5Error(
            f'with languages: ["*"], {source.path} must be a pattern of files, with {{language}} before any wildcard'
        )
    ending = after.split("/")[0]
    ending_pattern = re.escape(ending).replace(r"\*", ".*") + "$"
    paths = glob.glob(f"{before}*{ending}")
    return [re.sub(ending_pattern, "", path[len(before) :]) for path in paths]


def _has_case(materials: Sequence[Material]) -> bool:
    text = "".join(sample_of(materials))
    return 2 * sum(map(str.isupper, text)) > sum(map(str.isalpha, text))


def parallel_text(recipe: InventoryRecipe) -> dict[str, list[str]]:
    """The sentences of the recipe's parallel source by language, or none if it has no such."""
    for source in recipe.sources:
        if source.kind == "parallel":
            path = expand_path(source.path)
            split = source.split or "dev"
            return read_parallel(path, split, encoding=source.encoding, quotes=source.quotes)
    return {}


def other_text(recipe: InventoryRecipe) -> dict[str, list[str]]:
    """The text by which an extension's effect on other languages is judged."""
    if recipe.protected:
        return read_parallel(expand_path(recipe.protected), "dev")
    return parallel_text(recipe)


def sample_sentences(recipe: InventoryRecipe) -> dict[str, list[str]]:
    """All of the recipe's parallel text or, without any, a sample of its own languages."""
    if sentences := other_text(recipe):
        return sentences
    return {language: sample_of(found) for language, found in gather_materials(recipe).items()}


def sample_of(materials: Sequence[Material]) -> list[str]:
    """The start of each of a language's texts or, if it has none, of each of its word lists."""
    sample: list[str] = []
    for material in materials:
        sample += islice(material.documents(), _SAMPLE_TEXTS)
    if sample:
        return sample
    for material in materials:
        listed = (word for word, _ in material.frequencies())
        sample += islice(chain(listed, sorted(material.dictionary_words())), _SAMPLE_TEXTS)
    return sample
