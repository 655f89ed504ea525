"""Mixes streams of text into training batches."""

from typing import Any

import numpy as np
from tqdm import tqdm

from myt5_hf.codec.codec import Codec
from myt5_hf.codec.unicode_form import normalised
from myt5_hf.errors import MyT5Error
from myt5_hf.inputs.corpus_folders import CorpusListing
from myt5_hf.inputs.patience import Patience
from myt5_hf.inputs.summaries import skipped_lines
from myt5_hf.pretraining.corpus import find_corpora, list_folder, revision_of
from myt5_hf.pretraining.mixture import Mixture, create_objective, treatment_lines
from myt5_hf.pretraining.objectives import Batch
from myt5_hf.pretraining.packing import LanguageStream, pack
from myt5_hf.pretraining.recipe import PretrainingRecipe
from myt5_hf.pretraining.sources import first_documents

__all__ = ["Batches", "create_objective"]


class Batches(Mixture):
    """The run's global batches, a function of the recipe and the data alone, so that no example is seen twice and
    a run can resume on another number of processes."""

    def __init__(
        self,
        recipe: PretrainingRecipe,
        codec: Codec,
        listing: CorpusListing | None = None,
        patience: Patience | None = None,
    ) -> None:
        data = recipe.data
        listing = listing or (list_folder(data) if data.path else None)
        corpora, sizes = find_corpora(data, listing, patience)
        if not any(sizes.values()):
            raise MyT5Error(f"the files in {data.path} are empty")
        super().__init__(recipe, codec, sizes)
        self.skipped, self.revision = listing.skipped if listing else {}, revision_of(corpora)
        self.streams = {
            name: LanguageStream(name, corpus, codec, data, recipe.seed, self.form_check)
            for name, corpus in corpora.items()
        }

    def next(self, step: int) -> Batch:
        random = np.random.default_rng([self.recipe.seed, step])
        counts = random.multinomial(self.recipe.batch_size, list(self.shares.values())).tolist()
        length = self.objective.example_length
        parts = [stream.take(n * length) for stream, n in zip(self.streams.values(), counts, strict=True) if n]
        return self.objective(np.concatenate(parts).reshape(-1, length), random)

    def held_out(self, language: str) -> list[str]:
        return self.streams[language].validation_documents()

    def available_ids(self, language: str) -> float | None:
        corpus = self.streams[language].corpus
        if not (sample := corpus.sample()):
            return None
        data = self.recipe.data
        documents = [normalised(text, data.form) for text in first_documents(corpus, data, sample.documents)]
        return len(pack(self.codec, documents, data.spelled_share)) / sample.share

    def summary(self) -> list[str]:
        lines = [self._heading(), *treatment_lines(self.recipe.data)]
        example = None
        for name, stream in tqdm(self.streams.items(), "Opening", unit="language", delay=2):
            lines.append(self._language_line(name, stream.corpus.describe()))
            if documents := stream.opening_documents:
                lengths = sorted(map(len, documents))
                lines.append(
                    f"    characters in its first {len(lengths):,} documents: {lengths[0]:,} to {lengths[-1]:,}"
                )
                example = example or documents[0]
                self.form_check.add(documents)
        self.form_check.warn()
        return [*lines, *skipped_lines(self.skipped), f"  first document: {(example or '')[:300]}"]

    @property
    def bad_records(self) -> int:
        return sum(stream.bad_records for stream in self.streams.values())

    def identity(self) -> dict[str, Any]:
        return {"languages": list(self.streams), **{name: s.corpus.identity() for name, s in self.streams.items()}}

    def state(self) -> dict[str, Any]:
        return {language: stream.state() for language, stream in self.streams.items()}

    def restore(self, state: dict[str, Any]) -> None:
        for language, stream in self.streams.items():
            stream.restore(state[language])
