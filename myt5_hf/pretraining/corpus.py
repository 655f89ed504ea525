"""Finds each language's documents, and reads them from any position."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any, Protocol

from myt5_hf.errors import MyT5Error
from myt5_hf.inputs.documents import dataset_bytes, dataset_text, matching_files, read_documents, stream_dataset
from myt5_hf.inputs.recipes import expand_path
from myt5_hf.inputs.records import JSON_LINES_SUFFIXES
from myt5_hf.inputs.streams import format_suffix, plain_name, uncompressed_size
from myt5_hf.inputs.text import OnError, report
from myt5_hf.pretraining.recipe import DataSettings

_CORPUS_SUFFIXES = (".txt", ".text", "", *JSON_LINES_SUFFIXES)
_NOT_CORPUS = ("readme", "license", "licence", "dataset_info")
# c4-af.tfrecord-00000-of-00064.json.gz, and English's c4-train.00000-of-01024.json.gz
_MC4_FILE = re.compile(r"c4-(?P<language>[\w-]+?)(?P<validation>-validation)?\.(?:tfrecord-)?\d+-of-\d+\.json")


class Reader(Protocol):
    """One pass over one language. `position` is plain data, from which a new reader goes on."""

    def __iter__(self) -> Iterator[str]: ...

    def position(self) -> Any: ...


class Corpus(Protocol):
    def reader(self, position: Any, on_error: OnError | None) -> Reader: ...

    def identity(self) -> Any: ...


@dataclass
class FileCorpus:
    settings: DataSettings
    files: list[Path] = field(default_factory=list)

    def reader(self, position: Any, on_error: OnError | None) -> Reader:
        return _FileReader(self, position or [0, 0], on_error)

    def identity(self) -> Any:
        return f"{len(self.files)} files of {sum(file.stat().st_size for file in self.files)} bytes"


class _FileReader:
    def __init__(self, corpus: FileCorpus, position: Any, on_error: OnError | None) -> None:
        self.corpus, self.on_error = corpus, on_error
        self.file, self.document = position

    def __iter__(self) -> Iterator[str]:
        settings, files = self.corpus.settings, self.corpus.files
        while self.file < len(files):
            self.catching_up = True
            on_error = self.on_error and self._report_once
            documents = read_documents(files[self.file], settings.text_field, settings.encoding, on_error)
            for _ in islice(documents, self.document):
                pass
            self.catching_up = False
            for document in documents:
                self.document += 1
                yield document
            self.file, self.document = self.file + 1, 0

    def _report_once(self, error: MyT5Error) -> None:
        if not self.catching_up:
            report(error, self.on_error)

    def position(self) -> Any:
        return [self.file, self.document]


@dataclass
class DatasetCorpus:
    settings: DataSettings
    language: str

    def reader(self, position: Any, on_error: OnError | None) -> Reader:
        return _DatasetReader(self, position, on_error)

    def source(self) -> tuple[str, str | None, str, str | None]:
        """The dataset's path, configuration, split and files."""
        source = self.settings.dataset
        assert source is not None
        name, files = (s and expand_path(s, self.language) for s in (source.name, source.data_files))
        return expand_path(source.path, self.language), name, source.split, files

    def identity(self) -> Any:
        return "streamed"


class _DatasetReader:
    """Reads in order, without `datasets`' shuffling, whose buffer is lost on resuming."""

    def __init__(self, corpus: DatasetCorpus, position: Any, on_error: OnError | None) -> None:
        source = corpus.source()
        self.dataset = stream_dataset(*source)
        self.where, self.text_field = f"{source[0]} ({corpus.language})", corpus.settings.text_field
        self.on_error, self.start, self.records = on_error, position, 0
        if position:
            self.dataset.load_state_dict(position["state"])
            self.records = position["records"]

    def __iter__(self) -> Iterator[str]:
        for record in self.dataset:
            self.records += 1
            self.start = None
            try:
                text = dataset_text(record, self.text_field, f"{self.where}, record {self.records}")
            except MyT5Error as error:
                report(error, self.on_error)
            else:
                if text.strip():
                    yield text

    def position(self) -> Any:
        return self.start or (self.records and {"state": self.dataset.state_dict(), "records": self.records}) or None


def find_corpora(settings: DataSettings) -> tuple[dict[str, Corpus], dict[str, float]]:
    """Each language's corpus and size."""
    if settings.path:
        found = _files_by_language(Path(expand_path(settings.path)), settings)
        languages = settings.languages or sorted(found)
        if missing := [language for language in languages if language not in found]:
            raise MyT5Error(f"{settings.path} has no files for {', '.join(missing)}")
        sizes = settings.sizes or {name: sum(map(uncompressed_size, found[name].files)) for name in languages}
        return {language: found[language] for language in languages}, _sizes_of(languages, sizes)
    if not settings.dataset:
        raise MyT5Error("there is no data: pass --data, or set data.dataset in the recipe")
    if not (languages := settings.languages or settings.dataset.languages or []):
        raise MyT5Error("a dataset needs its languages listed in data.dataset.languages")
    streamed = {language: DatasetCorpus(settings, language) for language in languages}
    sizes = settings.sizes or {language: dataset_bytes(*corpus.source()) for language, corpus in streamed.items()}
    return dict(streamed), _sizes_of(languages, sizes)


def _sizes_of(languages: list[str], sizes: dict[str, float]) -> dict[str, float]:
    if missing := [language for language in languages if language not in sizes]:
        raise MyT5Error(f"data.sizes has no size for {', '.join(missing)}")
    return {language: sizes[language] for language in languages}


def _files_by_language(root: Path, settings: DataSettings) -> dict[str, FileCorpus]:
    """A file's language is in its mC4 name, or is its folder under `root`, or its name up to the first dot."""
    corpora: dict[str, FileCorpus] = {}
    for file in matching_files(str(root)):
        name = plain_name(file)
        if format_suffix(file) not in _CORPUS_SUFFIXES or name.lower().startswith(_NOT_CORPUS):
            continue
        folders = file.relative_to(root).parts[:-1] if root.is_dir() else ()
        language = folders[0] if folders else name.split(".")[0]
        if mc4 := _MC4_FILE.fullmatch(name):
            if mc4["validation"] or mc4["language"] == "validation":
                continue
            language = "en" if mc4["language"] == "train" else mc4["language"]
        corpora.setdefault(language, FileCorpus(settings)).files.append(file)
    if not corpora:
        raise MyT5Error(f"{root} holds no text (.txt) or JSON Lines (.jsonl, .json) files")
    return corpora
