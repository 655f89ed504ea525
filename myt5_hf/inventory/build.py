"""Builds an inventory from a recipe, or extends one."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

from myt5_hf.codec.backend import core
from myt5_hf.codec.byte_maps import ByteMaps
from myt5_hf.codec.codec import available_cores
from myt5_hf.codec.layout import ASCII_CAPITALS, group_of_code
from myt5_hf.codec.rules import invert_decomposition, pack_rules, unpack_rules
from myt5_hf.diagnostics import progress_bar
from myt5_hf.errors import MyT5Error
from myt5_hf.inventory.candidates import WeightedText, load_text, pack_lines, propose
from myt5_hf.inventory.morphology import Analysis, analyse_languages
from myt5_hf.inventory.recipe import InventoryRecipe, SelectionSettings
from myt5_hf.inventory.scripts import NEUTRAL_SCRIPTS, script_of, scripts_in
from myt5_hf.inventory.selection import Selection, assign_by_rank, free_codes, rank_by_score
from myt5_hf.inventory.sources import Material, gather_materials, other_text, sample_of
from myt5_hf.inventory.unicode_rules import decompose_table, letter_rules
from myt5_hf.resources import cache_folder

# A script is a language's own if it has this share of the letters in its text.
_OWN_SCRIPT_SHARE = 0.15
# The scripts of a language of the parallel text are judged by this many lines.
_SAMPLED_LINES = 100


def build_inventory(
    recipe: InventoryRecipe,
    base: ByteMaps | None = None,
    cache: Path | None = None,
    workers: int | None = None,
) -> ByteMaps:
    """Learns an inventory. With `base`, it adds the recipe's languages to that, in free codes."""
    workers = workers or available_cores()
    settings = recipe.selection
    decompose = base.decompose if base else decompose_table(recipe.decompose)
    materials = gather_materials(recipe)
    if unknown := set(settings.language_weights) - set(materials):
        names = ", ".join(sorted(unknown))
        raise MyT5Error(f"selection.language_weights names {names}, for which there is no text")
    if recipe.protected and not base:
        raise MyT5Error("protected text is only for `myt5 inventory extend`")

    # The rules that are not learned: those of the base, and the runs of letters.
    extension = None
    fixed = []
    if base:
        extension = Extension(base, recipe, materials)
        fixed += extension.rules
    fixed += letter_rules(recipe.letter_runs, decompose, fixed, settings.overflow_to_mixed)
    fixed_keys = {key for key, _ in fixed}
    free = free_codes(code for _, code in fixed)

    def admissible(morphemes: list[bytes]) -> list[bytes]:
        if extension:
            morphemes = extension.admissible(morphemes)
        return [morpheme for morpheme in morphemes if morpheme not in fixed_keys]

    analyses = {}
    if recipe.morfessor:
        cache = cache or cache_folder("morphs")
        analyses = analyse_languages(recipe, materials, decompose, cache, workers)

    if settings.method == "score":
        learned = assign_by_rank(admissible(rank_by_score(analyses.values())), free)
    else:
        proposals = _read_and_propose(settings, materials, analyses, decompose, workers)
        selection = Selection(admissible(sorted(proposals.candidates)), fixed, free, settings)
        proposals.candidates.clear()  # there are millions, and the selection has its own list
        learned = selection.run(
            proposals.texts,
            proposals.held_out,
            neighbours=extension.neighbours() if extension else [],
            seed=recipe.seed,
            workers=workers,
            first_weights=[settings.language_weights.get(name, 1.0) for name in materials],
        )
    metadata = _metadata(recipe, materials, base)
    return ByteMaps.described(decompose, pack_rules(fixed + learned), **metadata)


@dataclass
class _Proposals:
    """Each language's text and its held-out text, and the candidates of all languages."""

    texts: list[WeightedText] = field(default_factory=list)
    held_out: list[WeightedText] = field(default_factory=list)
    candidates: set[bytes] = field(default_factory=set)


def _read_and_propose(
    settings: SelectionSettings,
    materials: dict[str, list[Material]],
    analyses: dict[str, Analysis],
    decompose: bytes,
    workers: int,
) -> _Proposals:
    rewriter = core.Rewriter(decompose)
    proposals = _Proposals()

    def prepare(language: str) -> tuple[WeightedText, WeightedText]:
        text, held_out = load_text(materials[language], rewriter, settings.max_text_bytes)
        morphs = analyses[language].scores if analyses else ()
        proposals.candidates.update(propose(text + held_out, morphs, settings))
        return text, held_out

    with ThreadPoolExecutor(workers) as pool:
        prepared = pool.map(prepare, materials)
        bar = progress_bar(prepared, "Candidates", total=len(materials), unit="language")
        for text, held_out in bar:
            proposals.texts.append(text)
            proposals.held_out.append(held_out)
    return proposals


def _metadata(
    recipe: InventoryRecipe,
    materials: dict[str, list[Material]],
    base: ByteMaps | None,
) -> dict[str, object]:
    languages = {found[0].language for found in materials.values()}
    if not base:
        return {"name": recipe.name, "languages": sorted(languages)}
    return {
        "name": recipe.name,
        "languages": sorted(languages.union(base.metadata.get("languages", ()))),
        "extends": {"name": base.name, "fingerprint": base.fingerprint},
    }


class Extension:
    """The limits on new rules that keep an extension from harming the languages of its base."""

    def __init__(
        self,
        base: ByteMaps,
        recipe: InventoryRecipe,
        materials: Mapping[str, Sequence[Material]],
    ) -> None:
        self.base = base
        self.recipe = recipe
        self.languages = set(materials)
        self.rules = list(unpack_rules(base.merge))
        self._check_layout()
        self.scripts: set[str] = set()
        for found in materials.values():
            self.scripts |= _own_scripts(sample_of(found))

    def _check_layout(self) -> None:
        """Free codes can be told only in an inventory that keeps to the paper's layout."""
        refusal = "cannot extend this inventory"
        _, freed = invert_decomposition(self.base.decompose)
        if not set(freed).issuperset(ASCII_CAPITALS):
            raise MyT5Error(f"{refusal}: its decompose_map does not free the bytes 41 to 5a")
        for _, code in self.rules:
            if group_of_code(code) is None:
                raise MyT5Error(f"{refusal}: its code '{code.hex(' ')}' is outside MYTE's layout")

    def admissible(self, morphemes: Iterable[bytes]) -> list[bytes]:
        """The morphemes that are new, and in the new languages' own scripts.

        Rules for their loanwords would change the ids of every other language.
        """
        known = {key for key, _ in self.rules}
        return [key for key in morphemes if key not in known and scripts_in(key) & self.scripts]

    def neighbours(self) -> list[WeightedText]:
        """The parallel text of the other languages that share those scripts."""
        decompose = core.Rewriter(self.base.decompose)
        texts = []
        for language, lines in other_text(self.recipe).items():
            if language in self.languages:
                continue
            if _own_scripts(lines[:_SAMPLED_LINES]) & self.scripts:
                texts.append(pack_lines([(line, 1.0) for line in lines], decompose))
        return texts


def _own_scripts(texts: Iterable[str]) -> set[str]:
    letters: Counter[str] = Counter()
    for character, count in Counter("".join(texts)).items():
        script = script_of(character)
        if script not in NEUTRAL_SCRIPTS:
            letters[script] += count
    least = _OWN_SCRIPT_SHARE * letters.total()
    return {script for script, count in letters.items() if count >= least}
