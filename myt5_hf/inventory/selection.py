"""Decides which morphemes get a code, and how long a one. There are two methods.

`score` is the paper's: `rank_by_score`, then `assign_by_rank`. `savings` is ours: `Selection`
parses the text again and again, and keeps the rules that save the most bytes in that parse.
"""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import NDArray

from myt5_hf.codec.backend import core
from myt5_hf.codec.layout import CODE_LENGTHS, GROUP_NAMES, codes
from myt5_hf.codec.rules import Rule, pack_rules
from myt5_hf.diagnostics import progress_bar
from myt5_hf.errors import MyT5Error
from myt5_hf.inventory.candidates import WeightedText, is_text
from myt5_hf.inventory.morphology import Analysis
from myt5_hf.inventory.recipe import SelectionSettings
from myt5_hf.inventory.scripts import MIXED_GROUP, eligible_groups, script_group

Block = tuple[int, int]
"""A script group and a code length."""
FreeCodes = Mapping[Block, Sequence[bytes]]
Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Tallies = NDArray[np.float32]
"""A row for each candidate: the bytes that it saves, its largest single saving, and its uses."""
_SAVED, _LARGEST, _USES = range(3)

_SHORTEST_MORPH_BYTES = 4
_LONGEST_CODE = max(CODE_LENGTHS)
# Savings are those of one change at a time, and rules stand in for each other. So only this share
# of the candidates may enter or leave in a round, falling from the first value to the second.
_CHANGING_SHARE = (0.7, 0.3)
# In a round, a language 10% longer than the one at this percentile gains 1.1 to this power.
_BALANCING_PERCENTILE = 15
_BALANCING_POWER = 3.5
# Sums are taken in this many fixed parts, so that their rounding does not depend on the workers.
_SUM_PARTS = 4


def free_codes(taken: Iterable[bytes] = ()) -> FreeCodes:
    """The codes of each script group and length that are not `taken`, in rising order."""
    used = set(taken)
    free = {}
    for group in range(len(GROUP_NAMES)):
        for length in CODE_LENGTHS:
            free[group, length] = [code for code in codes(group, length) if code not in used]
    return free


def rank_by_score(analyses: Iterable[Analysis]) -> list[bytes]:
    """The morphs of all languages, the best first. A shared morph keeps its highest score."""
    best: dict[bytes, float] = {}
    for analysis in analyses:
        for morph, score in analysis.scores.items():
            if len(morph) >= _SHORTEST_MORPH_BYTES and is_text(morph):
                best[morph] = max(score, best.get(morph, 0.0))
    return sorted(best, key=lambda morph: (-best[morph], morph))


def assign_by_rank(ranked: Iterable[bytes], free: FreeCodes) -> list[Rule]:
    """Gives the shortest codes of each script group to its best morphs, as the paper does."""
    members: dict[int, list[bytes]] = {}
    for morph in ranked:
        members.setdefault(script_group(morph), []).append(morph)
    rules: list[Rule] = []
    for group, morphs in sorted(members.items()):
        available = [code for length in CODE_LENGTHS for code in free[group, length]]
        if len(morphs) > len(available):
            raise MyT5Error(
                f"the script group {GROUP_NAMES[group]} overflows: {len(morphs):,} morphemes for "
                f"{len(available):,} free codes; lower morfessor.morphs or take fewer of its "
                "languages"
            )
        rules += zip(morphs, available, strict=False)
    return rules


class Selection:
    """Chooses the `candidates` that get the `free` codes, by the bytes that they save.

    The rules of `fixed` keep their codes, and take part in the parse.
    """

    def __init__(
        self,
        candidates: Sequence[bytes],
        fixed: Sequence[Rule],
        free: FreeCodes,
        settings: SelectionSettings,
    ) -> None:
        self.candidates = candidates
        self.free = free
        self.settings = settings

        # One trie holds the candidates and then the fixed rules, each with its index as its value.
        keys = [*candidates, *(key for key, _ in fixed)]
        indices = np.arange(len(keys), dtype=np.uint32).tobytes()
        rules = ((key, indices[4 * index : 4 * index + 4]) for index, key in enumerate(keys))
        self.pool = core.Rewriter(pack_rules(rules))

        # The current choice: the length of each code, or 0 for none, and each candidate's group.
        fixed_lengths = [min(len(code), 255) for _, code in fixed]
        self.code_lengths = np.array([0] * len(candidates) + fixed_lengths, np.uint8)
        self.group = np.zeros(len(candidates), np.int8)

        eligible = np.array([eligible_groups(key) for key in candidates], np.int8).reshape(-1, 2)
        self.own_group = eligible[:, 0]
        self.may_be_mixed = eligible[:, 1].astype(bool) | settings.overflow_to_mixed
        self.sizes = np.fromiter(map(len, candidates), np.int32, len(candidates))

    def run(
        self,
        texts: Sequence[WeightedText],
        held_out: Sequence[WeightedText],
        neighbours: Sequence[WeightedText],
        seed: int,
        workers: int,
        first_weights: Sequence[float] | None = None,
    ) -> list[Rule]:
        """Runs all rounds, and returns the chosen rules.

        `texts`, `held_out` and `first_weights` have an entry for each language. A candidate that
        makes the text of `neighbours` longer gets no code.
        """
        settings = self.settings
        generator = np.random.default_rng(seed)
        language_weights = np.ones(len(texts))
        if first_weights is not None:
            language_weights = np.array(first_weights)
        lengths = self._lengths(texts)
        bar = progress_bar(range(settings.rounds), "Choosing rules", unit="round")
        for round_index in bar:
            if round_index == settings.balancing_rounds:  # balancing is over: learn from all text
                texts = [text + rest for text, rest in zip(texts, held_out, strict=True)]
                lengths = self._lengths(texts)

            # Dividing by its encoded length gives each language the same say, whatever its size.
            scales = 1e6 * language_weights / np.maximum(lengths, 1)
            tallies, lengths = self._tally(texts, scales, workers)
            if neighbours:
                for_neighbours, _ = self._tally(neighbours, np.ones(len(neighbours)), workers)
                tallies[for_neighbours[:, _SAVED] < 0] = 0

            progress = round_index / max(settings.rounds - 1, 1)
            changing_share = np.interp(progress, (0, 1), _CHANGING_SHARE)
            changing = generator.random(len(self.candidates)) < changing_share
            # The budget starts small, as early rules crowd each other least when they are few.
            budget = round(settings.rules * min(0.25 + 4 * progress, 1))
            self._choose(tallies, changing, budget)

            if 1 < round_index < settings.balancing_rounds:
                held = np.array([self._length_per_line(text) for text in held_out])
                spread = f"{held.min():.1f} to {held.max():.1f}, mean {held.mean():.1f}"
                bar.set_postfix_str(f"held out: {spread}")
                language_weights = self._rebalanced(language_weights, held)
        return self._rules()

    def length(self, text: WeightedText) -> float:
        """The weighted length of a text under the current choice."""
        return self.pool.tally(text.data, text.weights, self.code_lengths)

    def _lengths(self, texts: Sequence[WeightedText]) -> Floats:
        return np.array([self.length(text) for text in texts])

    def _length_per_line(self, text: WeightedText) -> float:
        return self.length(text) / max(text.weights.sum(), 1e-9)

    def _tally(
        self,
        texts: Sequence[WeightedText],
        scales: Floats,
        workers: int,
    ) -> tuple[Tallies, Floats]:
        """Parses the texts. Returns the tallies of all of them together, and the length of each."""
        lengths = np.zeros(len(texts))

        def tally_part(part: int) -> Tallies:
            tallies = np.zeros((len(self.code_lengths), 3), np.float32)
            for index in range(part, len(texts), _SUM_PARTS):
                text = texts[index]
                weights = (text.weights * scales[index]).astype(np.float32)
                scaled_length = self.pool.tally(text.data, weights, self.code_lengths, tallies)
                lengths[index] = scaled_length / scales[index]
            return tallies[: len(self.candidates)]

        with ThreadPoolExecutor(workers) as pool:
            parts = list(pool.map(tally_part, range(_SUM_PARTS)))
        total = parts[0].copy()
        for part in parts[1:]:
            total += part
        total[:, _LARGEST] = np.max([part[:, _LARGEST] for part in parts], axis=0)
        return total, lengths

    def _choose(self, tallies: Tallies, changing: NDArray[np.bool_], budget: int) -> None:
        """Hands out up to `budget` codes anew, the shortest first."""
        uses = tallies[:, _USES]
        # What a candidate is worth with a four-byte code, less what may be chance.
        value = tallies[:, _SAVED] - self.settings.discount * tallies[:, _LARGEST]
        lengths = self.code_lengths[: len(self.candidates)]  # a view, which is changed in place
        contenders = np.flatnonzero((lengths > 0) | changing)
        # A rule that is in use keeps its length, unless it is its turn to change.
        kept_lengths = np.where(changing | (uses == 0), 0, lengths)
        lengths[:] = 0
        for length in CODE_LENGTHS:
            contenders = contenders[lengths[contenders] == 0]
            merit = value
            if length < _LONGEST_CODE:
                # A shorter code saves a byte at each use, but no more than the rule is then worth.
                merit = np.minimum(uses, value + (_LONGEST_CODE - length) * uses)
            merit = np.where(kept_lengths == length, np.inf, merit)
            worthy = contenders[(merit[contenders] > 0) & (self.sizes[contenders] > length)]
            ranked = worthy[np.argsort(-merit[worthy], kind="stable")]
            chosen = self._assign_groups(ranked, length)[:budget]
            lengths[chosen] = length
            budget -= len(chosen)

    def _assign_groups(self, ranked: Indices, length: int) -> Indices:
        """Returns those of `ranked` that find a code in their own group, or else in the mixed one."""
        placed = np.zeros(len(ranked), bool)

        def admit(wanting: NDArray[np.bool_], group: int) -> None:
            admitted = np.flatnonzero(wanting)[: len(self.free[group, length])]
            placed[admitted] = True
            self.group[ranked[admitted]] = group

        own_group = self.own_group[ranked]
        for group in range(len(GROUP_NAMES)):
            if group != MIXED_GROUP:
                admit(own_group == group, group)
        admit(self.may_be_mixed[ranked] & ~placed, MIXED_GROUP)
        return ranked[placed]

    def _rebalanced(self, weights: Floats, lengths: Floats) -> Floats:
        """Gives more weight to the languages that are long. None falls below 1."""
        if not lengths.any():
            return weights
        short = np.percentile(lengths[lengths > 0], _BALANCING_PERCENTILE)
        ratios = np.where(lengths > 0, lengths / short, 1)
        return np.clip(weights * ratios**_BALANCING_POWER, 1, self.settings.max_language_weight)

    def _rules(self) -> list[Rule]:
        """Gives the chosen candidates their codes.

        Within a block, codes follow the morphemes' order: the file is smaller and loads sooner.
        """
        lengths = self.code_lengths[: len(self.candidates)]
        rules: list[Rule] = []
        for (group, length), free in self.free.items():
            members = np.flatnonzero((self.group == group) & (lengths == length))
            morphemes = sorted(self.candidates[index] for index in members.tolist())
            rules += zip(morphemes, free, strict=False)
        return sorted(rules)
