"""Builds an inventory from a recipe, or extends one."""

from collections import Counter
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tqdm import tqdm

from myt5_hf.codec.backend import core
from myt5_hf.codec.byte_maps import ByteMaps
from myt5_hf.codec.codec import available_cores
from myt5_hf.codec.composition import invert_decomposition
from myt5_hf.codec.layout import ASCII_CAPITALS, group_of_code
from myt5_hf.codec.tables import Rule, pack_rules, unpack_rules
from myt5_hf.errors import MyT5Error
from myt5_hf.inputs.locations import cache_folder
from myt5_hf.inventory.analyses import analyse_languages
from myt5_hf.inventory.candidates import propose
from myt5_hf.inventory.code_space import assign_by_rank, free_codes, rank_by_score
from myt5_hf.inventory.decomposition import decompose_table
from myt5_hf.inventory.morphs import Analysis
from myt5_hf.inventory.recipe import InventoryRecipe
from myt5_hf.inventory.scripts import NEUTRAL_SCRIPTS, script_of, scripts_in
from myt5_hf.inventory.selection import Selection
from myt5_hf.inventory.sources import Material, gather_materials
from myt5_hf.inventory.training_text import WeightedText, load_text

# A script is a language's own if it has this share of the letters in the language's morphs.
_OWN_SCRIPT_SHARE = 0.2


def build_inventory(
    recipe: InventoryRecipe, base: ByteMaps | None = None, cache: Path | None = None, workers: int | None = None
) -> ByteMaps:
    """With `base`, adds the recipe's languages to it, using only its free codes."""
    workers = workers or available_cores()
    decompose = base.decompose if base else decompose_table(recipe.decompose)
    fixed = list(unpack_rules(base.merge)) if base else []
    if base:
        _check_extensible(base, fixed)
    materials = gather_materials(recipe)
    analyses = analyse_languages(recipe, materials, decompose, cache or cache_folder("morphs"), workers)
    if recipe.selection.method == "score":
        ranked = rank_by_score(analyses.values())
        ranked = _new_to_base(ranked, fixed, analyses.values()) if base else ranked
        rules = assign_by_rank(ranked, free_codes(code for _, code in fixed))
    else:
        rules = _select_by_savings(recipe, materials, analyses, decompose, fixed if base else None, workers)
    metadata: dict[str, object] = {"name": recipe.name, "languages": sorted(materials)}
    if base:
        metadata["languages"] = sorted({*materials, *base.metadata.get("languages", ())})
        metadata["extends"] = {"name": base.name, "fingerprint": base.fingerprint}
    return ByteMaps.described(decompose, pack_rules(fixed + rules), **metadata)


def _select_by_savings(
    recipe: InventoryRecipe,
    materials: dict[str, list[Material]],
    analyses: dict[str, Analysis],
    decompose: bytes,
    fixed: list[Rule] | None,
    workers: int,
) -> list[Rule]:
    settings, rewriter = recipe.selection, core.Rewriter(decompose)
    proposed: set[bytes] = set()

    def prepare(language: str) -> tuple[WeightedText, WeightedText]:
        text, rest = load_text(materials[language], rewriter, settings.max_text_bytes)
        proposed.update(propose(text + rest, analyses[language].scores, settings))
        return text, rest

    with ThreadPoolExecutor(workers) as pool:
        prepared = tqdm(pool.map(prepare, materials), "Candidates", len(materials), unit="language")
        texts, held_out = zip(*prepared, strict=True)
    candidates = sorted(proposed) if fixed is None else _new_to_base(sorted(proposed), fixed, analyses.values())
    selection = Selection(candidates, fixed or [], free_codes(code for _, code in fixed or ()), settings)
    return selection.run(texts, held_out, recipe.seed, workers)


def _check_extensible(base: ByteMaps, rules: list[Rule]) -> None:
    if not set(invert_decomposition(base.decompose)[1]).issuperset(ASCII_CAPITALS):
        raise MyT5Error("this inventory cannot be extended: its decompose_map does not free the bytes 41 to 5a")
    for _, code in rules:
        if group_of_code(code) is None:
            raise MyT5Error(f"this inventory cannot be extended: its code '{code.hex(' ')}' is outside MYTE's layout")


def _new_to_base(morphemes: list[bytes], fixed: list[Rule], analyses: Collection[Analysis]) -> list[bytes]:
    """Keeps to the new languages' own scripts: rules for their loanwords would change other languages' ids."""
    own_scripts = set()
    for analysis in analyses:
        letters = Counter(map(script_of, b" ".join(analysis.scores).decode(errors="ignore")))
        total = sum(count for script, count in letters.items() if script not in NEUTRAL_SCRIPTS)
        own_scripts |= {script for script, count in letters.items() if count >= _OWN_SCRIPT_SHARE * total}
    own_scripts -= NEUTRAL_SCRIPTS
    known = {key for key, _ in fixed}
    return [morpheme for morpheme in morphemes if morpheme not in known and scripts_in(morpheme) & own_scripts]
