"""Finds each language's documents, and reads them from any position."""

from dataclasses import replace
from pathlib import Path

from tqdm import tqdm

from myt5_hf.data.documents import CorpusListing, list_as_first_release, list_corpus
from myt5_hf.errors import MyT5Error
from myt5_hf.files.recipes import expand_path
from myt5_hf.hub.client import RetryPolicy
from myt5_hf.pretraining.readers import Corpus, DatasetCorpus, FileCorpus, find_hub_corpora
from myt5_hf.pretraining.recipe import DataSettings


def list_corpora(
    settings: DataSettings, listing: CorpusListing | None = None, retry_policy: RetryPolicy | None = None
) -> dict[str, Corpus]:
    if settings.path:
        listing = listing or list_folder(settings)
        languages = settings.languages or sorted(listing.files)
        if missing := [language for language in languages if language not in listing.files]:
            raise MyT5Error(f"{settings.path} has no files for {', '.join(missing)}; it has {', '.join(listing.files)}")
        return {name: FileCorpus(settings, listing.files[name], listing.size_every_file) for name in languages}
    if not settings.dataset:
        raise MyT5Error("there is no data: pass --data, or set data.dataset in the recipe")
    if not (languages := settings.languages or settings.dataset.languages or []):
        raise MyT5Error("a dataset needs its languages listed in data.dataset.languages")
    retry_policy = retry_policy or RetryPolicy()
    on_hub = find_hub_corpora(settings, languages, retry_policy)
    return (
        dict(on_hub)
        if on_hub
        else {language: DatasetCorpus(settings, language, retry_policy) for language in languages}
    )


def pinned(settings: DataSettings, revision: str | None) -> DataSettings:
    """With the dataset at the commit that earlier work read."""
    if revision and settings.dataset:
        return replace(settings, dataset=replace(settings.dataset, revision=revision))
    return settings


def revision_of(corpora: dict[str, Corpus]) -> str | None:
    return getattr(next(iter(corpora.values())), "revision", None)


def measure(corpora: dict[str, Corpus], unit: str) -> dict[str, float]:
    sizes = {}
    for language, corpus in tqdm(corpora.items(), "Sizing", unit="language", delay=2):
        if unit == "bytes":
            sizes[language] = corpus.size()
        elif sample := corpus.sample():
            sizes[language] = round(sample.documents / sample.share)
        else:
            raise MyT5Error(f"cannot tell how many documents {language} has; give data.sizes, or weigh by bytes")
    return sizes


def find_corpora(
    settings: DataSettings, listing: CorpusListing | None = None, retry_policy: RetryPolicy | None = None
) -> tuple[dict[str, Corpus], dict[str, float]]:
    """Each language's corpus and size."""
    corpora = list_corpora(settings, listing, retry_policy)
    return corpora, sizes_of(list(corpora), settings.sizes or measure(corpora, settings.size_unit))


def sizes_of(languages: list[str], sizes: dict[str, float]) -> dict[str, float]:
    if missing := [language for language in languages if language not in sizes]:
        raise MyT5Error(f"data.sizes has no size for {', '.join(missing)}")
    return {language: sizes[language] for language in languages}


def list_folder(settings: DataSettings, first_release: bool = False) -> CorpusListing:
    root = Path(expand_path(str(settings.path)))
    return list_as_first_release(root) if first_release else list_corpus(root, settings.text_field, settings.encoding)
