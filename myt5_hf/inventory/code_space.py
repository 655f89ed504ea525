"""The codes that are free, and their assignment to morphemes."""

from collections.abc import Iterable, Mapping, Sequence

from myt5_hf.codec.layout import CODE_LENGTHS, GROUP_NAMES, codes
from myt5_hf.codec.tables import Rule
from myt5_hf.errors import MyT5Error
from myt5_hf.inventory.candidates import is_text
from myt5_hf.inventory.morphs import Analysis
from myt5_hf.inventory.scripts import script_group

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
