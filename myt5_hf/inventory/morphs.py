"""Trains Morfessor on one lexicon and scores its morphs."""

import math
import random
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import morfessor

from myt5_hf.inventory.recipe import MorfessorSettings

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
