"""Finds each language's morphs with Morfessor, and scores them as the paper does.

A language's words are counted into a lexicon, and Morfessor divides them. That takes most of a
build's time, so each result is cached in a file, and an interrupted build resumes from there.
"""

import hashlib
import heapq
import json
import math
import random
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import as_completed
from dataclasses import asdict, dataclass
from pathlib import Path
from urllib.parse import quote

import morfessor
import regex

from myt5_hf.codec.backend import core
from myt5_hf.diagnostics import progress_bar
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import write_json
from myt5_hf.files.records import check_format, read_json
from myt5_hf.inventory.recipe import InventoryRecipe, LexiconSettings, MorfessorSettings
from myt5_hf.inventory.sources import Material
from myt5_hf.languages import UNSPACED_SCRIPTS
from myt5_hf.process import worker_pool

CACHE_FORMAT_VERSION = 1

# Joiners belong inside Persian and Indic words, and a Tibetan syllable keeps its closing dot.
_WORD = regex.compile(r"[\p{L}\p{M}][\p{L}\p{M}\u200c\u200d]*\u0f0b?")
_UNSPACED = regex.compile(f"[{UNSPACED_SCRIPTS}]")
_GRAPHEME = regex.compile(r"\X")
_MAX_WORD_CHARACTERS = 50
# The counter holds this many times the lexicon's size. When it is full, its rarer half is dropped.
_COUNTER_FACTOR = 30

# What a word of a given count weighs, by the setting `morfessor.counts`.
_WORD_WEIGHTS: dict[str, Callable[[int], int]] = {
    "tokens": lambda count: count,
    "log": lambda count: round(math.log2(count + 1)),
    "types": lambda count: 1,
}
_MIN_EPOCHS = 3


@dataclass(frozen=True)
class Analysis:
    """What Morfessor found in one language."""

    scores: dict[bytes, float]
    """Each morph's loss reduction, normalised to sum to 1."""
    corpus_weight: float
    epochs: int


def analyse_languages(
    recipe: InventoryRecipe,
    materials: dict[str, list[Material]],
    decompose: bytes,
    cache: Path,
    workers: int,
) -> dict[str, Analysis]:
    """Analyses the languages that are not in the cache, and returns the analyses of all."""
    paths = {}
    jobs = []
    for language, found in materials.items():
        paths[language] = _cache_path(cache, recipe, found, decompose)
        if not _read_cached(paths[language]):
            jobs.append((recipe, found, decompose, paths[language]))

    done = len(paths) - len(jobs)
    with progress_bar(jobs, "Morfessor", total=len(paths), initial=done, unit="language") as bar:
        if workers == 1 or len(jobs) < 2:
            for job in jobs:
                _analyse_language(*job)
                bar.update()
        else:
            with worker_pool(workers) as pool:
                for future in as_completed([pool.submit(_analyse_language, *job) for job in jobs]):
                    future.result()
                    bar.update()

    analyses = {language: _read_cached(path) for language, path in paths.items()}
    return {language: analysis for language, analysis in analyses.items() if analysis}


def _analyse_language(
    recipe: InventoryRecipe,
    materials: Sequence[Material],
    decompose: bytes,
    path: Path,
) -> None:
    """Analyses one language, and writes the result to its place in the cache."""
    assert recipe.morfessor is not None
    language = materials[0].language
    rewriter = core.Rewriter(decompose)
    lexicon: Counter[bytes] = Counter()
    for word, count in build_lexicon(materials, recipe.lexicon).items():
        lexicon[rewriter.rewrite(word.encode())] += count
    if not lexicon:
        raise MyT5Error(f"the sources hold no words for {language}")
    _write_cached(path, analyse(lexicon, recipe.morfessor, f"{recipe.seed}-{language}"))


# Counting words


def build_lexicon(materials: Sequence[Material], settings: LexiconSettings) -> dict[str, int]:
    """Counts the most frequent words, in bounded memory.

    With a MUSE dictionary, only its words are taken, and they are counted in the other sources.
    """
    dictionary = {word.lower() for material in materials for word in material.dictionary_words()}
    counts = dict.fromkeys(dictionary, 0.0)
    limit = _COUNTER_FACTOR * settings.words + len(dictionary)
    for text, weight in _weighted_texts(materials):
        if settings.fold_case:
            text = text.lower()
        for word in split_words(text, settings.unspaced_graphemes):
            if dictionary and word.lower() not in dictionary:
                continue
            counts[word] = counts.get(word, 0) + weight
            if len(counts) > limit:
                counts = _most_frequent(counts, limit // 2)
    counts = _most_frequent(counts, settings.words)
    return {word: max(round(count), 1) for word, count in counts.items()}


def split_words(text: str, unspaced_graphemes: int) -> Iterator[str]:
    """Yields the words of a text. A script without spaces is cut into pieces of a fixed length."""
    for word in _WORD.findall(text):
        if len(word) > unspaced_graphemes and _UNSPACED.search(word):
            graphemes = _GRAPHEME.findall(word)
            for start in range(0, len(graphemes), unspaced_graphemes):
                piece = "".join(graphemes[start : start + unspaced_graphemes])
                yield piece[:_MAX_WORD_CHARACTERS]
        elif len(word) <= _MAX_WORD_CHARACTERS:
            yield word


def _weighted_texts(materials: Sequence[Material]) -> Iterator[tuple[str, float]]:
    for material in materials:
        for document in material.documents():
            yield document, 1.0
        yield from material.frequencies()


def _most_frequent(counts: dict[str, float], size: int) -> dict[str, float]:
    def rank(item: tuple[str, float]) -> tuple[float, int, str]:
        # Ties go by a checksum: repeatable, and without the bias of alphabetical order.
        word, count = item
        return count, zlib.crc32(word.encode()), word

    return dict(heapq.nlargest(size, counts.items(), key=rank))


# Morfessor


def analyse(lexicon: dict[bytes, int], settings: MorfessorSettings, seed: str) -> Analysis:
    """Finds and scores the morphs of a lexicon, which maps decomposed words to their counts."""
    # Latin-1 gives each byte a character of its own, which makes bytes Morfessor's atoms.
    charset = "latin-1" if settings.atoms == "bytes" else "utf-8"
    weight_of = _WORD_WEIGHTS[settings.counts]
    words = [(weight_of(count), word.decode(charset)) for word, count in sorted(lexicon.items())]
    state = random.getstate()
    random.seed(seed)  # Morfessor shuffles with the global generator
    try:
        trained = _train(words, settings)
    finally:
        random.setstate(state)
    reductions = loss_reductions(trained.counts, trained.corpus_weight)
    total = sum(reductions.values()) or 1.0
    scores = {morph.encode(charset): value / total for morph, value in reductions.items()}
    return Analysis(scores, trained.corpus_weight, trained.epochs)


@dataclass(frozen=True)
class _Trained:
    counts: dict[str, int]
    """How often each morph is used."""
    corpus_weight: float
    epochs: int


def _train(words: list[tuple[int, str]], settings: MorfessorSettings) -> _Trained:
    """Trains Morfessor, adapting the corpus weight until it finds the wanted number of morphs.

    Morfessor's own adapter takes fixed steps, and so needs dozens of epochs.
    """
    morfessor.utils.show_progress_bar = False
    # A word stays whole when its count times the weight is large, so start from the count at the
    # wanted rank.
    by_count = sorted((count for count, _ in words), reverse=True)
    weight = 0.7 / by_count[min(settings.morphs, len(by_count) - 1)]
    model = morfessor.BaselineModel(corpusweight=weight)
    model.load_data(words)
    for epoch in range(1, settings.max_epochs + 1):
        model.train_batch(max_epochs=1)
        counts = dict(model.get_constructions())
        ratio = min(settings.morphs, len(words)) / len(counts)
        has_converged = epoch >= _MIN_EPOCHS and abs(ratio - 1) <= settings.tolerance
        if has_converged or epoch == settings.max_epochs:
            break
        # The first epoch leaves many words unsplit whatever the weight, so its count says little.
        if epoch > 1:
            weight *= min(max(ratio, 0.5), 2.0)
            model.set_corpus_weight_updater(weight)
    return _Trained(counts, weight, epoch)


def loss_reductions(counts: dict[str, int], corpus_weight: float) -> dict[str, float]:
    """How much the loss would rise, to first order, if each morph had to be spelled by others."""
    log_tokens = math.log(sum(counts.values()))
    costs = {morph: log_tokens - math.log(count) for morph, count in counts.items()}
    atom_counts = Counter(atom for morph in counts for atom in morph)
    log_atoms = math.log(sum(atom_counts.values()) + len(counts))
    reductions = {}
    for morph, count in counts.items():
        if len(morph) == 1:
            # An atom cannot be spelled otherwise. It counts as if each use were of an unseen one.
            reductions[morph] = corpus_weight * count * log_tokens
            continue
        corpus_rise = count * (_cheapest_spelling(morph, costs, log_tokens) - costs[morph])
        # The lexicon loses the morph's atoms and its end mark, less what the order of morphs saves.
        lexicon_fall = sum(log_atoms - math.log(atom_counts[atom]) for atom in morph)
        lexicon_fall += log_atoms - 2 * math.log(len(counts))
        reductions[morph] = max(corpus_weight * corpus_rise - lexicon_fall, 0.0)
    return reductions


def _cheapest_spelling(morph: str, costs: dict[str, float], unseen_atom_cost: float) -> float:
    """The lowest cost of writing a morph as a sequence of other morphs and single atoms."""
    best = [0.0]  # for each prefix of the morph
    for end in range(1, len(morph) + 1):
        options = [best[-1] + unseen_atom_cost]
        for start in range(end):
            part = morph[start:end]
            if part != morph and part in costs:
                options.append(best[start] + costs[part])
        best.append(min(options))
    return best[-1]


# The cache


def _cache_path(
    cache: Path,
    recipe: InventoryRecipe,
    materials: Sequence[Material],
    decompose: bytes,
) -> Path:
    """A path named by all that the result depends on, so that a stale entry is never found."""
    assert recipe.morfessor is not None
    identities = [material.identity() for material in materials]
    inputs = [recipe.seed, asdict(recipe.lexicon), asdict(recipe.morfessor), identities]
    digest = hashlib.sha256(json.dumps(inputs).encode() + decompose).hexdigest()[:16]
    return cache / f"{quote(materials[0].language, safe='')}-{digest}.json"


def _write_cached(path: Path, analysis: Analysis) -> None:
    scores = {morph.hex(): score for morph, score in analysis.scores.items()}
    entry = asdict(analysis) | {"scores": scores}
    stored = {
        "format_version": CACHE_FORMAT_VERSION,
        "checksum": _checksum(entry),
        "analysis": entry,
    }
    write_json(path, stored, force=True)


def _read_cached(path: Path) -> Analysis | None:
    """Reads an entry. One that is missing or damaged gives None, and is then made again."""
    try:
        stored = check_format(read_json(path), CACHE_FORMAT_VERSION, path)
    except MyT5Error:
        return None
    entry = stored.get("analysis")
    if not isinstance(entry, dict) or stored.get("checksum") != _checksum(entry):
        return None
    scores = {bytes.fromhex(morph): score for morph, score in entry["scores"].items()}
    return Analysis(scores, entry["corpus_weight"], entry["epochs"])


def _checksum(entry: object) -> str:
    return hashlib.sha256(json.dumps(entry).encode()).hexdigest()[:16]
