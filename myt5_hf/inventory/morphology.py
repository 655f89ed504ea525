"""Counts a language's words, in bounded memory."""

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
from tqdm import tqdm

from myt5_hf.codec.backend import core
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import write_json
from myt5_hf.files.records import check_format, read_json
from myt5_hf.inventory.recipe import InventoryRecipe, LexiconSettings, MorfessorSettings
from myt5_hf.inventory.sources import Material
from myt5_hf.process import worker_pool

# Joiners belong inside Persian and Indic words, and a Tibetan syllable keeps its closing dot.
_WORD = regex.compile(r"[\p{L}\p{M}][\p{L}\p{M}\u200c\u200d]*\u0f0b?")
_UNSPACED = regex.compile(r"[\p{Line_Break=SA}\p{Han}\p{Hiragana}\p{Katakana}\p{Yi}]")
_GRAPHEME = regex.compile(r"\X")
_MAX_WORD_CHARACTERS = 50
# The counter holds this many times the lexicon's size; when it is full, its rarer half is dropped.
_COUNTER_FACTOR = 30


def split_words(text: str, unspaced_graphemes: int) -> Iterator[str]:
    for word in _WORD.findall(text):
        if len(word) > unspaced_graphemes and _UNSPACED.search(word):
            graphemes = _GRAPHEME.findall(word)
            for start in range(0, len(graphemes), unspaced_graphemes):
                yield "".join(graphemes[start : start + unspaced_graphemes])[:_MAX_WORD_CHARACTERS]
        elif len(word) <= _MAX_WORD_CHARACTERS:
            yield word


def build_lexicon(materials: Sequence[Material], settings: LexiconSettings) -> dict[str, int]:
    """The most frequent words. With a MUSE dictionary, only its words, counted in the other sources."""
    dictionary = {word.lower() for material in materials for word in material.dictionary_words()}
    counts = dict.fromkeys(dictionary, 0.0)
    limit = _COUNTER_FACTOR * settings.words + len(dictionary)
    for text, weight in _weighted_texts(materials):
        for word in split_words(text.lower() if settings.fold_case else text, settings.unspaced_graphemes):
            if not dictionary or word.lower() in dictionary:
                counts[word] = counts.get(word, 0) + weight
                if len(counts) > limit:
                    counts = _most_frequent(counts, limit // 2)
    return {word: max(round(count), 1) for word, count in _most_frequent(counts, settings.words).items()}


def _weighted_texts(materials: Sequence[Material]) -> Iterator[tuple[str, float]]:
    for material in materials:
        yield from ((document, 1.0) for document in material.documents())
        yield from material.frequencies()


def _most_frequent(counts: dict[str, float], size: int) -> dict[str, float]:
    # Ties go by a checksum: repeatable, and without the bias of alphabetical order.
    return dict(heapq.nlargest(size, counts.items(), key=lambda item: (item[1], zlib.crc32(item[0].encode()), item[0])))


_DAMPEN: dict[str, Callable[[int], int]] = {
    "tokens": lambda count: count,
    "log": lambda count: round(math.log2(count + 1)),
    "types": lambda count: 1,
}
_MIN_EPOCHS = 3


@dataclass(frozen=True)
class Analysis:
    scores: dict[bytes, float]
    """Each morph's loss reduction, normalised to sum to 1."""
    corpus_weight: float
    epochs: int


def analyse(lexicon: dict[bytes, int], settings: MorfessorSettings, seed: str) -> Analysis:
    """`lexicon` maps decomposed words to their counts."""
    # Latin-1 gives each byte a character of its own, which makes bytes Morfessor's atoms.
    atoms = "latin-1" if settings.atoms == "bytes" else "utf-8"
    data = [(_DAMPEN[settings.counts](count), word.decode(atoms)) for word, count in sorted(lexicon.items())]
    state = random.getstate()
    random.seed(seed)  # Morfessor shuffles with the global generator
    try:
        counts, weight, epochs = _train(data, settings)
    finally:
        random.setstate(state)
    reductions = loss_reductions(counts, weight)
    total = sum(reductions.values()) or 1.0
    return Analysis({morph.encode(atoms): value / total for morph, value in reductions.items()}, weight, epochs)


def _train(data: list[tuple[int, str]], settings: MorfessorSettings) -> tuple[dict[str, int], float, int]:
    """Adapts the corpus weight after each epoch. Morfessor's own adapter takes fixed steps, and so dozens of epochs."""
    morfessor.utils.show_progress_bar = False
    # A word stays whole when its count times the weight is large, so start from the count at the wanted rank.
    by_count = sorted((count for count, _ in data), reverse=True)
    weight = 0.7 / by_count[min(settings.morphs, len(by_count) - 1)]
    model = morfessor.BaselineModel(corpusweight=weight)
    model.load_data(data)
    for epoch in range(1, settings.max_epochs + 1):
        model.train_batch(max_epochs=1)
        counts = dict(model.get_constructions())
        ratio = min(settings.morphs, len(data)) / len(counts)
        if epoch == settings.max_epochs or (epoch >= _MIN_EPOCHS and abs(ratio - 1) <= settings.tolerance):
            break
        # The first epoch leaves many words unsplit whatever the weight, so its count says little.
        if epoch > 1:
            weight *= min(max(ratio, 0.5), 2.0)
            model.set_corpus_weight_updater(weight)
    return counts, weight, epoch


def loss_reductions(counts: dict[str, int], corpus_weight: float) -> dict[str, float]:
    """How much the loss would rise, to first order, if a morph left the lexicon and others spelled it instead."""
    log_tokens = math.log(sum(counts.values()))
    costs = {morph: log_tokens - math.log(count) for morph, count in counts.items()}
    atom_counts = Counter(atom for morph in counts for atom in morph)
    log_atoms = math.log(sum(atom_counts.values()) + len(counts))
    reductions = {}
    for morph, count in counts.items():
        if len(morph) == 1:
            # An atom cannot be spelled otherwise; it counts as if each use were of an unseen one.
            reductions[morph] = corpus_weight * count * log_tokens
            continue
        corpus_rise = count * (_cheapest_spelling(morph, costs, log_tokens) - costs[morph])
        lexicon_fall = sum(log_atoms - math.log(atom_counts[atom]) for atom in morph)
        lexicon_fall += log_atoms - 2 * math.log(len(counts))  # its end mark, less what the order of morphs saves
        reductions[morph] = max(corpus_weight * corpus_rise - lexicon_fall, 0.0)
    return reductions


def _cheapest_spelling(morph: str, costs: dict[str, float], unseen_atom_cost: float) -> float:
    best = [0.0]
    for end in range(1, len(morph) + 1):
        options = [best[-1] + unseen_atom_cost]
        for start in range(1 if end == len(morph) else 0, end):
            if (cost := costs.get(morph[start:end])) is not None:
                options.append(best[start] + cost)
        best.append(min(options))
    return best[-1]


CACHE_FORMAT_VERSION = 1


def analyse_languages(
    recipe: InventoryRecipe, materials: dict[str, list[Material]], decompose: bytes, cache: Path, workers: int
) -> dict[str, Analysis]:
    paths = {language: _cache_path(cache, recipe, found, decompose) for language, found in materials.items()}
    jobs = [(recipe, materials[language], decompose, path) for language, path in paths.items() if not _read(path)]
    with tqdm(total=len(paths), initial=len(paths) - len(jobs), desc="Morfessor", unit="language") as progress:
        if workers == 1 or len(jobs) < 2:
            for job in jobs:
                _analyse_language(*job)
                progress.update()
        else:
            with worker_pool(workers) as pool:
                for future in as_completed([pool.submit(_analyse_language, *job) for job in jobs]):
                    future.result()
                    progress.update()
    return {language: analysis for language, path in paths.items() if (analysis := _read(path))}


def _cache_path(cache: Path, recipe: InventoryRecipe, materials: Sequence[Material], decompose: bytes) -> Path:
    """Named by everything that the result depends on, so a stale entry is never found."""
    assert recipe.morfessor is not None
    inputs = [recipe.seed, asdict(recipe.lexicon), asdict(recipe.morfessor), [m.identity() for m in materials]]
    digest = hashlib.sha256(json.dumps(inputs).encode() + decompose).hexdigest()[:16]
    return cache / f"{quote(materials[0].language, safe='')}-{digest}.json"


def _checksum(entry: object) -> str:
    return hashlib.sha256(json.dumps(entry).encode()).hexdigest()[:16]


def _analyse_language(recipe: InventoryRecipe, materials: Sequence[Material], decompose: bytes, path: Path) -> None:
    language = materials[0].language
    rewriter = core.Rewriter(decompose)
    lexicon: Counter[bytes] = Counter()
    for word, count in build_lexicon(materials, recipe.lexicon).items():
        lexicon[rewriter.rewrite(word.encode())] += count
    if not lexicon:
        raise MyT5Error(f"the sources hold no words for {language}")
    assert recipe.morfessor is not None
    analysis = analyse(lexicon, recipe.morfessor, f"{recipe.seed}-{language}")
    entry = asdict(analysis) | {"scores": {morph.hex(): score for morph, score in analysis.scores.items()}}
    write_json(path, {"format_version": CACHE_FORMAT_VERSION, "checksum": _checksum(entry), "analysis": entry}, True)


def _read(path: Path) -> Analysis | None:
    """None for an entry that is missing or damaged, which is then made again."""
    try:
        stored = check_format(read_json(path), CACHE_FORMAT_VERSION, path)
    except MyT5Error:
        return None
    entry = stored.get("analysis")
    if not isinstance(entry, dict) or stored.get("checksum") != _checksum(entry):
        return None
    scores = {bytes.fromhex(morph): score for morph, score in entry["scores"].items()}
    return Analysis(scores, entry["corpus_weight"], entry["epochs"])
