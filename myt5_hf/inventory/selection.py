"""The codes that are free, and their assignment to morphemes."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from tqdm import tqdm

from myt5_hf.codec.backend import core
from myt5_hf.codec.layout import CODE_LENGTHS, GROUP_NAMES, codes
from myt5_hf.codec.rules import Rule, pack_rules
from myt5_hf.errors import MyT5Error
from myt5_hf.inventory.candidates import WeightedText, is_text
from myt5_hf.inventory.morphology import Analysis
from myt5_hf.inventory.recipe import SelectionSettings
from myt5_hf.inventory.scripts import MIXED_GROUP, eligible_groups, script_group

Block = tuple[int, int]
"""A script group and a code length."""
FreeCodes = Mapping[Block, Sequence[bytes]]
_SHORTEST_MORPH_BYTES = 4


def free_codes(taken: Iterable[bytes] = ()) -> FreeCodes:
    used = set(taken)
    blocks = ((group, length) for group in range(len(GROUP_NAMES)) for length in CODE_LENGTHS)
    return {block: [code for code in codes(*block) if code not in used] for block in blocks}


def rank_by_score(analyses: Iterable[Analysis]) -> list[bytes]:
    """The union of all languages' morphs, best first; a shared morph keeps its highest score."""
    best: dict[bytes, float] = {}
    for analysis in analyses:
        for morph, score in analysis.scores.items():
            if len(morph) >= _SHORTEST_MORPH_BYTES and is_text(morph):
                best[morph] = max(score, best.get(morph, 0.0))
    return sorted(best, key=lambda morph: (-best[morph], morph))


def assign_by_rank(ranked: Iterable[bytes], free: FreeCodes) -> list[Rule]:
    """The paper's assignment: within each script group, the best morphs get the shortest codes."""
    members: dict[int, list[bytes]] = {}
    for morph in ranked:
        members.setdefault(script_group(morph), []).append(morph)
    rules: list[Rule] = []
    for group, morphs in sorted(members.items()):
        available = [code for length in CODE_LENGTHS for code in free[group, length]]
        if len(morphs) > len(available):
            raise MyT5Error(
                f"the script group {GROUP_NAMES[group]} overflows: {len(morphs):,} morphemes for {len(available):,} "
                "free codes; lower morfessor.morphs or take fewer of its languages"
            )
        rules += zip(morphs, available, strict=False)
    return rules


_LONGEST_CODE = max(CODE_LENGTHS)
# Savings are those of one change at a time, and rules stand in for each other. So only this share of the
# candidates may enter or leave in a round, falling from the first value to the second.
_CHANGING_SHARE = (0.7, 0.3)
# In a round, a language 10% longer than the one at this percentile gains a factor of 1.1 to this power.
_BALANCING_PERCENTILE, _BALANCING_POWER = 15, 3.5
# Sums are taken in this many fixed shares, so that their rounding does not depend on the number of workers.
_SHARES = 4


class Selection:
    """Rules of `fixed` keep their codes and take part in the parse; `candidates` compete for the `free` codes."""

    def __init__(
        self, candidates: Sequence[bytes], fixed: Sequence[Rule], free: FreeCodes, settings: SelectionSettings
    ) -> None:
        self.candidates, self.free, self.settings = candidates, free, settings
        keys = (*candidates, *(key for key, _ in fixed))
        indices = np.arange(len(keys), dtype=np.uint32).tobytes()
        self.pool = core.Rewriter(pack_rules((key, indices[4 * i : 4 * i + 4]) for i, key in enumerate(keys)))
        self.code_lengths = np.array([0] * len(candidates) + [min(len(code), 255) for _, code in fixed], np.uint8)
        groups = np.array([eligible_groups(key) for key in candidates], np.int8).reshape(-1, 2)
        self.own_group, self.may_be_mixed = groups[:, 0], groups[:, 1].astype(bool) | settings.overflow_to_mixed
        self.sizes = np.fromiter(map(len, candidates), np.int32, len(candidates))
        self.group = np.zeros(len(candidates), np.int8)

    def run(
        self,
        texts: Sequence[WeightedText],
        held_out: Sequence[WeightedText],
        neighbours: Sequence[WeightedText],
        seed: int,
        workers: int,
        first_weights: Sequence[float] | None = None,
    ) -> list[Rule]:
        """A candidate that makes the text of `neighbours` longer gets no code."""
        settings, random = self.settings, np.random.default_rng(seed)
        language_weights = np.ones(len(texts)) if first_weights is None else np.array(first_weights)
        # Dividing by a language's encoded length gives each the same say, however much text it has.
        lengths = np.array([self.length(text) for text in texts])
        for round_index in (bar := tqdm(range(settings.rounds), desc="Choosing rules", unit="round")):
            if round_index == settings.balancing_rounds:
                texts = [text + rest for text, rest in zip(texts, held_out, strict=True)]
                lengths = np.array([self.length(text) for text in texts])
            tallies, lengths = self._tally(texts, 1e6 * language_weights / np.maximum(lengths, 1), workers)
            if neighbours:
                tallies[self._tally(neighbours, np.ones(len(neighbours)), workers)[0][:, 0] < 0] = 0
            progress = round_index / max(settings.rounds - 1, 1)
            changing = random.random(len(self.candidates)) < np.interp(progress, (0, 1), _CHANGING_SHARE)
            # Rules admitted early crowd each other least when they are few.
            self._choose(tallies, changing, round(settings.rules * min(0.25 + 4 * progress, 1)))
            if 1 < round_index < settings.balancing_rounds:
                held = np.array([self.length(text) / max(text.weights.sum(), 1e-9) for text in held_out])
                bar.set_postfix_str(f"held out: {held.min():.1f} to {held.max():.1f}, mean {held.mean():.1f}")
                language_weights = self._rebalanced(language_weights, held)
        return self._rules()

    def length(self, text: WeightedText) -> float:
        return self.pool.tally(text.data, text.weights, self.code_lengths)

    def _tally(self, texts: Sequence[WeightedText], scales: Any, workers: int) -> tuple[Any, Any]:
        lengths = np.zeros(len(texts))

        def tally_share(share: int) -> Any:
            tallies = np.zeros((len(self.code_lengths), 3), np.float32)
            for index in range(share, len(texts), _SHARES):
                weights = (texts[index].weights * scales[index]).astype(np.float32)
                lengths[index] = self.pool.tally(texts[index].data, weights, self.code_lengths, tallies) / scales[index]
            return tallies[: len(self.candidates)]

        with ThreadPoolExecutor(workers) as pool:
            shares = list(pool.map(tally_share, range(_SHARES)))
        total = sum(shares[1:], shares[0].copy())
        total[:, 1] = np.max([share[:, 1] for share in shares], axis=0)
        return total, lengths

    def _choose(self, tallies: Any, changing: Any, budget: int) -> None:
        saved, largest, uses = tallies.T
        value = saved - self.settings.discount * largest  # with a four-byte code
        lengths = self.code_lengths[: len(self.candidates)]
        contenders = np.flatnonzero((lengths > 0) | changing)
        staying = np.where(changing | (uses == 0), 0, lengths)
        lengths[:] = 0
        for length in CODE_LENGTHS:
            contenders = contenders[lengths[contenders] == 0]
            # A shorter code saves a byte at each use, but no more than the rule is then worth in all.
            merit = np.minimum(uses, value + (_LONGEST_CODE - length) * uses) if length < _LONGEST_CODE else value
            merit = np.where(staying == length, np.inf, merit)
            worthy = contenders[(merit[contenders] > 0) & (self.sizes[contenders] > length)]
            chosen = self._seat(worthy[np.argsort(-merit[worthy], kind="stable")], length, budget)
            lengths[chosen] = length
            budget -= len(chosen)

    def _seat(self, ranked: Any, length: int, budget: int) -> Any:
        """The best of `ranked` that find a code in their own group or, failing that, in the mixed one."""
        seated = np.zeros(len(ranked), bool)
        own_group = self.own_group[ranked]
        for group in (*(g for g in range(len(GROUP_NAMES)) if g != MIXED_GROUP), MIXED_GROUP):
            wanting = self.may_be_mixed[ranked] & ~seated if group == MIXED_GROUP else own_group == group
            admitted = np.flatnonzero(wanting)[: len(self.free[group, length])]
            seated[admitted] = True
            self.group[ranked[admitted]] = group
        return ranked[seated][:budget]

    def _rebalanced(self, weights: Any, lengths: Any) -> Any:
        """One rule for all languages, by length alone: the long ones gain weight, and none falls below 1."""
        if not lengths.any():
            return weights
        ratios = np.where(lengths > 0, lengths / np.percentile(lengths[lengths > 0], _BALANCING_PERCENTILE), 1)
        return np.clip(weights * ratios**_BALANCING_POWER, 1, self.settings.max_language_weight)

    def _rules(self) -> list[Rule]:
        """Within a block, codes follow the morphemes' order: the file compresses better and loads sooner."""
        lengths = self.code_lengths[: len(self.candidates)]
        rules: list[Rule] = []
        for (group, length), free in self.free.items():
            members = np.flatnonzero((self.group == group) & (lengths == length))
            rules += zip(sorted(self.candidates[index] for index in members.tolist()), free, strict=False)
        return sorted(rules)
