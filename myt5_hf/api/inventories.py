"""`build_inventory`, the function behind `myt5 inventory build` and `myt5 inventory extend`."""

import warnings
from contextlib import ExitStack
from pathlib import Path

from myt5_hf.api.results import InventorySummary
from myt5_hf.codec.codec import BUNDLED_NAME, SHIPPED_NAMES, Codec, load_codec, with_codes
from myt5_hf.data.in_memory import (
    corpus_files,
    parallel_files,
)
from myt5_hf.data.parallel import read_parallel
from myt5_hf.diagnostics import show
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import check_writable, refuse_to_replace_input
from myt5_hf.inventory import build
from myt5_hf.inventory.own_data import OwnData
from myt5_hf.inventory.recipe import load_inventory_recipe
from myt5_hf.inventory.sources import sample_sentences
from myt5_hf.inventory.summary import changed_languages, summarise
from myt5_hf.jobs.inventories import BuildInventory
from myt5_hf.settings import job


@job(BuildInventory)
def build_inventory(settings: BuildInventory) -> InventorySummary:
    """Learns an inventory from text and writes it, as `myt5 inventory build` and `extend` do. It needs no torch.

    Example:
        >>> texts = {"chr": ["ᏣᎳᎩ ᎦᏬᏂᎯᏍᏗ"] * 20}
        >>> summary = myt5_hf.build_inventory(texts, output="cherokee.json", extend="bundled")
        >>> summary.name, summary.changed[0].change_pct < -50
        ('cherokee', True)
    """
    _check(settings)
    base = None
    if settings.extend is not None:
        base = with_codes(load_codec(settings.extend), settings.extend)
    sentences = None
    if settings.check_on is not None:
        with parallel_files(settings.check_on) as path:
            sentences = read_parallel(path, settings.split)

    with ExitStack() as stack:
        overrides = settings.overrides()
        if settings.data is not None:
            data_path = Path(stack.enter_context(corpus_files(settings.data)))
            own_data = OwnData(data_path, settings.input_column, settings.encoding, settings.quotes)
            overrides += stack.enter_context(own_data.as_settings()).items()
            overrides.append(("name", Path(settings.output).name.partition(".")[0]))
        if settings.name:
            overrides.append(("name", settings.name))
        recipe = load_inventory_recipe(settings.recipe or "own-text", overrides)
        _check_name(recipe.name, base, from_own_text=settings.data is not None)
        if base and not sentences:
            sentences = sample_sentences(recipe)
        cache = Path(settings.cache) if settings.cache else None
        maps = build.build_inventory(recipe, base.maps if base else None, cache, settings.workers)

    maps.write(settings.output, settings.force)
    summary = summarise(maps)
    if base:
        _report_added_rules(len(maps.merge) - len(base.maps.merge), base.maps.name)
    if base and sentences:
        summary["checked_languages"] = len(sentences)
        summary["changed"] = changed_languages(base, Codec(maps), sentences)
    return InventorySummary(summary)


def _check(settings: BuildInventory) -> None:
    """Refuses settings that contradict each other or would have no effect, and an output that cannot be written."""
    if settings.data is None and settings.recipe is None:
        raise MyT5Error("give text to learn from (--data), or a recipe that names its sources (--recipe)")
    if settings.data is None and (settings.input_column or settings.encoding or settings.quotes != "auto"):
        reason = "for the sources of a recipe, set them in the recipe"
        raise MyT5Error(f"--quotes, --input-column and --encoding are for --data; {reason}")
    if settings.check_on is not None and settings.extend is None:
        raise MyT5Error("check_on is for an extension; give extend= too, or leave check_on out")
    if settings.check_on is None and settings.split != "dev":
        raise MyT5Error("--split is for the parallel text of --flores; give that too")
    if Path(settings.output).is_dir():
        raise MyT5Error(f"{settings.output} is a folder; give a file name")
    refuse_to_replace_input(settings.output, [settings.extend, settings.data, settings.recipe, settings.check_on])
    check_writable(settings.output, settings.force)


def _report_added_rules(count: int, base_name: str) -> None:
    if count:
        show([f"added {count:,} merge rules to {base_name}"])
        return
    warnings.warn(
        f"no rule was added to {base_name}: either there is too little text, or its script group has no free codes, "
        "which `myt5 inventory show` counts",
        stacklevel=4,
    )


def _check_name(name: str, base: Codec | None, from_own_text: bool) -> None:
    """Refuses a name that already stands for other ids."""
    if base and name in (base.maps.name, BUNDLED_NAME):
        raise MyT5Error(f"an extension changes ids, so it needs a name other than {name}")
    if from_own_text and name in SHIPPED_NAMES:
        raise MyT5Error(f"{name} is the name of a released inventory; choose another")
