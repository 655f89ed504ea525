"""Builds an inventory from a recipe, or extends one."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tqdm import tqdm

from myt5_hf.codec.backend import core
from myt5_hf.codec.byte_maps import ByteMaps
from myt5_hf.codec.codec import available_cores
from myt5_hf.codec.layout import ASCII_CAPITALS, group_of_code
from myt5_hf.codec.rules import invert_decomposition, pack_rules, unpack_rules
from myt5_hf.errors import MyT5Error
from myt5_hf.inventory.candidates import WeightedText, load_text, pack_lines, propose
from myt5_hf.inventory.morphology import Analysis, analyse_languages
from myt5_hf.inventory.recipe import InventoryRecipe, SelectionSettings
from myt5_hf.inventory.scripts import NEUTRAL_SCRIPTS, script_of, scripts_in
from myt5_hf.inventory.selection import Selection, assign_by_rank, free_codes, rank_by_score
from myt5_hf.inventory.sources import Material, gather_materials, other_text, sample_of
from myt5_hf.inventory.unicode_rules import decompose_table, letter_rules
from myt5_hf.resources import cache_folder


def build_inventory(
    recipe: InventoryRecipe, base: ByteMaps | None = None, cache: Path | None = None, workers: int | None = None
) -> ByteMaps:
    """With `base`, adds the recipe's languages to it, using only its free codes."""
    workers = workers or available_cores()
    decompose = base.decompose if base else decompose_table(recipe.decompose)
    materials = gather_materials(recipe)
    if unknown := set(recipe.selection.language_weights) - set(materials):
        raise MyT5Error(f"selection.language_weights names {', '.join(sorted(unknown))}, for which there is no text")
    if recipe.protected and not base:
        raise MyT5Error("protected text is for `myt5 inventory extend`")
    extension = Extension(base, recipe, materials) if base else None
    fixed = extension.rules if extension else []
    fixed = fixed + letter_rules(recipe.letter_runs, decompose, fixed, recipe.selection.overflow_to_mixed)
    cache = cache or cache_folder("morphs")
    analyses = analyse_languages(recipe, materials, decompose, cache, workers) if recipe.morfessor else {}
    settings, free = recipe.selection, free_codes(code for _, code in fixed)
    known = {key for key, _ in fixed}

    def admissible(morphemes: list[bytes]) -> list[bytes]:
        return [key for key in (extension.admissible(morphemes) if extension else morphemes) if key not in known]

    if settings.method == "score":
        rules = assign_by_rank(admissible(rank_by_score(analyses.values())), free)
    else:
        texts, held_out, candidates = _read_and_propose(settings, materials, analyses, decompose, workers)
        selection = Selection(admissible(candidates), fixed, free, settings)
        weights = [settings.language_weights.get(name, 1.0) for name in materials]
        neighbours = extension.neighbours() if extension else []
        rules = selection.run(texts, held_out, neighbours, recipe.seed, workers, weights)
    languages = {found[0].language for found in materials.values()}
    metadata: dict[str, object] = {"name": recipe.name, "languages": sorted(languages)}
    if base:
        metadata["languages"] = sorted({*languages, *base.metadata.get("languages", ())})
        metadata["extends"] = {"name": base.name, "fingerprint": base.fingerprint}
    return ByteMaps.described(decompose, pack_rules(fixed + rules), **metadata)


def _read_and_propose(
    settings: SelectionSettings,
    materials: dict[str, list[Material]],
    analyses: dict[str, Analysis],
    decompose: bytes,
    workers: int,
) -> tuple[Sequence[WeightedText], Sequence[WeightedText], list[bytes]]:
    """Each language's text, its held-out text, and the candidates of all."""
    rewriter = core.Rewriter(decompose)
    proposed: set[bytes] = set()

    def prepare(language: str) -> tuple[WeightedText, WeightedText]:
        text, rest = load_text(materials[language], rewriter, settings.max_text_bytes)
        proposed.update(propose(text + rest, analyses[language].scores if analyses else (), settings))
        return text, rest

    with ThreadPoolExecutor(workers) as pool:
        prepared = tqdm(pool.map(prepare, materials), "Candidates", len(materials), unit="language")
        texts, held_out = zip(*prepared, strict=True)
    return texts, held_out, sorted(proposed)


# A script is a language's own if it has this share of the letters in its text.
_OWN_SCRIPT_SHARE = 0.15


def _own_scripts(texts: Iterable[str]) -> set[str]:
    letters: Counter[str] = Counter()
    for character, count in Counter("".join(texts)).items():
        if (script := script_of(character)) not in NEUTRAL_SCRIPTS:
            letters[script] += count
    return {script for script, count in letters.items() if count >= _OWN_SCRIPT_SHARE * letters.total()}


class Extension:
    def __init__(self, base: ByteMaps, recipe: InventoryRecipe, materials: Mapping[str, Sequence[Material]]) -> None:
        self.base, self.recipe, self.languages = base, recipe, set(materials)
        self.rules = list(unpack_rules(base.merge))
        if not set(invert_decomposition(base.decompose)[1]).issuperset(ASCII_CAPITALS):
            raise MyT5Error("cannot extend this inventory: its decompose_map does not free the bytes 41 to 5a")
        for _, code in self.rules:
            if group_of_code(code) is None:
                raise MyT5Error(f"cannot extend this inventory: its code '{code.hex(' ')}' is outside MYTE's layout")
        self.scripts = {script for found in materials.values() for script in _own_scripts(sample_of(found))}

    def admissible(self, morphemes: Iterable[bytes]) -> list[bytes]:
        """New, and in the new languages' own scripts: rules for their loanwords would change everyone's ids."""
        known = {key for key, _ in self.rules}
        return [morpheme for morpheme in morphemes if morpheme not in known and scripts_in(morpheme) & self.scripts]

    def neighbours(self) -> list[WeightedText]:
        """The parallel text of the other languages that share those scripts."""
        decompose = core.Rewriter(self.base.decompose)
        return [
            pack_lines([(line, 1.0) for line in lines], decompose)
            for language, lines in other_text(self.recipe).items()
            if language not in self.languages and _own_scripts(lines[:100]) & self.scripts
        ]
