"""Finds the corpus of each language that a recipe names, and measures its size."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from myt5_hf.compat.first_release import list_as_first_release
from myt5_hf.compat.path_rules import rules_of
from myt5_hf.compat.releases import CURRENT, Release
from myt5_hf.data.corpus_folders import list_corpus
from myt5_hf.data.documents import CorpusListing
from myt5_hf.diagnostics import progress_bar
from myt5_hf.errors import MyT5Error
from myt5_hf.files.recipes import expand_path
from myt5_hf.hub.client import RetryPolicy
from myt5_hf.pretraining.readers import Corpus, FileCorpus
from myt5_hf.pretraining.recipe import DataSettings
from myt5_hf.pretraining.remote_readers import DatasetCorpus, HubCorpus, find_hub_corpora

_PROGRESS_DELAY_SECONDS = 2

_Item = TypeVar("_Item")


def find_corpora(
    settings: DataSettings,
    listing: CorpusListing | None = None,
    retry_policy: RetryPolicy | None = None,
) -> tuple[dict[str, Corpus], dict[str, float]]:
    """Each language's corpus, and each language's size."""
    corpora = list_corpora(settings, listing, retry_policy)
    sizes = settings.sizes or measure_sizes(corpora, settings.size_unit)
    return corpora, sizes_of(list(corpora), sizes)


def list_corpora(
    settings: DataSettings,
    listing: CorpusListing | None = None,
    retry_policy: RetryPolicy | None = None,
) -> dict[str, Corpus]:
    """Each language's corpus. Pass `listing` if the folder `settings.path` is listed already."""
    if settings.path:
        return _file_corpora(settings, listing or list_files(settings))
    return _streamed_corpora(settings, retry_policy or RetryPolicy())


def list_files(settings: DataSettings, release: Release = CURRENT) -> CorpusListing:
    """The files of `settings.path` by language, as the release that began the work saw them."""
    root = Path(expand_path(str(settings.path)))
    if release.takes_any_name:
        return list_as_first_release(root)
    return list_corpus(
        root,
        settings.text_field,
        settings.encoding,
        languages=settings.languages,
        quotes=release.with_its_quotes(settings).quotes,
        rules=rules_of(release),
    )


def _file_corpora(settings: DataSettings, listing: CorpusListing) -> dict[str, Corpus]:
    languages = settings.languages or sorted(listing.files)
    missing = [language for language in languages if language not in listing.files]
    if missing:
        found = ", ".join(listing.files)
        raise MyT5Error(f"{settings.path} has no files for {', '.join(missing)}; it has {found}")
    return {language: FileCorpus(settings, listing.files[language], listing.size_every_file) for language in languages}


def _streamed_corpora(settings: DataSettings, retry_policy: RetryPolicy) -> dict[str, Corpus]:
    if not settings.dataset:
        raise MyT5Error("there is no data: pass --data, or set data.dataset in the recipe")
    languages = settings.languages or settings.dataset.languages
    if not languages:
        raise MyT5Error("a dataset needs its languages listed in data.dataset.languages")
    hub_corpora = find_hub_corpora(settings, languages, retry_policy)
    if hub_corpora:
        return dict(hub_corpora)
    return {language: DatasetCorpus(settings, language, retry_policy) for language in languages}


def pin_revision(settings: DataSettings, revision: str | None) -> DataSettings:
    """The settings with their dataset at this commit, which an interrupted run was reading."""
    if revision and settings.dataset:
        return replace(settings, dataset=replace(settings.dataset, revision=revision))
    return settings


def revision_of(corpora: dict[str, Corpus]) -> str | None:
    """The commit that the corpora are read at, if they are files on the Hub."""
    first = next(iter(corpora.values()))
    if isinstance(first, HubCorpus):
        return first.revision
    return None


def fingerprints_of(corpora: Mapping[str, Corpus]) -> dict[str, str]:
    """Each language's fingerprint."""
    items = setup_progress(corpora.items(), "Hashing")
    return {language: corpus.fingerprint() for language, corpus in items}


def changed_languages(stored: Mapping[str, str], now: Mapping[str, str]) -> list[str]:
    """The languages whose fingerprint is not the stored one. Old work has stored none."""
    return [language for language in stored if stored[language] != now.get(language)]


def changed_text_message(languages: list[str]) -> str:
    """Says that these languages' text is not that which the work began with."""
    return (
        f"the text of {', '.join(languages)} has changed, or is in another order, so documents "
        "would be repeated or left out; restore the data, or start again with another --output"
    )


def measure_sizes(corpora: dict[str, Corpus], unit: str) -> dict[str, float]:
    """Each language's size in `bytes`, or in `documents` as estimated from a sample."""
    sizes = {}
    for language, corpus in setup_progress(corpora.items(), "Sizing"):
        if unit == "bytes":
            sizes[language] = corpus.size()
            continue
        sample = corpus.sample()
        if sample is None:
            raise MyT5Error(
                f"cannot tell how many documents {language} has; give data.sizes, or set data.size_unit=bytes"
            )
        sizes[language] = round(sample.documents / sample.share)
    return sizes


def sizes_of(languages: list[str], sizes: dict[str, float]) -> dict[str, float]:
    """The sizes of just these languages, in their order. Each must have one."""
    missing = [language for language in languages if language not in sizes]
    if missing:
        raise MyT5Error(f"data.sizes has no size for {', '.join(missing)}")
    return {language: sizes[language] for language in languages}


def setup_progress(items: Iterable[_Item], description: str, unit: str = "language") -> Iterable[_Item]:
    """A progress bar for work before the main job. It shows only if that is slow, and leaves no line."""
    return progress_bar(items, description, unit=unit, delay=_PROGRESS_DELAY_SECONDS, leave=False)
