"""`build_inventory`, the function behind `myt5 inventory build` and `myt5 inventory extend`."""

import warnings
from contextlib import ExitStack
from pathlib import Path

from myt5_hf.api.arguments import Changes, check_positive, overrides_of
from myt5_hf.api.results import InventorySummary
from myt5_hf.codec.codec import BUNDLED_NAME, SHIPPED_NAMES, Codec, load_codec, with_codes
from myt5_hf.data.in_memory import (
    Corpus,
    ParallelText,
    corpus_files,
    parallel_files,
)
from myt5_hf.data.parallel import read_parallel
from myt5_hf.diagnostics import show
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import check_writable, refuse_to_replace_input
from myt5_hf.files.recipes import RecipeSource
from myt5_hf.files.streams import PathLike
from myt5_hf.files.table import Quotes
from myt5_hf.inventory import build
from myt5_hf.inventory.own_data import OwnData
from myt5_hf.inventory.recipe import load_inventory_recipe
from myt5_hf.inventory.sources import sample_sentences
from myt5_hf.inventory.summary import changed_languages, summarise


def build_inventory(
    data: Corpus | None = None,
    *,
    output: PathLike,
    extend: PathLike | None = None,
    recipe: RecipeSource | None = None,
    name: str | None = None,
    settings: Changes = (),
    input_column: str | None = None,
    encoding: str | None = None,
    check_on: ParallelText | None = None,
    split: str = "dev",
    cache: PathLike | None = None,
    workers: int | None = None,
    force: bool = False,
    quotes: Quotes = "auto",
) -> InventorySummary:
    """Learns an inventory from text and writes it, as `myt5 inventory build` and `extend` do.

    It needs no torch.

    Args:
        data: A folder or file; texts in a list or a `Dataset`; or a dict of those by language.
            Word lists are recognised, and their counts used. None uses the recipe's sources.
        output: The file to write: `.json` or `.json.gz`.
        extend: The inventory to extend, whose codes all keep their meaning: a file, checkpoint or name such
            as `bundled`.
        recipe: A shipped recipe's name, a YAML file or a dict. With `data`, the default is
            `own-text`.
        name: The name to store in the inventory. None takes it from the recipe, or with `data` from `output`.
        settings: Changes to the recipe, such as `{"selection.rules": 5000}`.
        input_column: The field of `data` that holds the text, if it is not `text`.
        encoding: The character encoding of `data`, if it is not UTF-8 or UTF-16.
        check_on: Parallel text on which to report how an extension changes other languages.
        split: The split of `check_on` to read.
        cache: The folder in which finished languages are cached.
        workers: The number of worker processes. None uses one per core.
        force: Replace an existing file.
        quotes: Whether the quotes of a table in `data` enclose cells (`spreadsheet`) or are `text`.

    Example:
        >>> texts = {"chr": ["ᏣᎳᎩ ᎦᏬᏂᎯᏍᏗ"] * 20}
        >>> summary = myt5_hf.build_inventory(texts, output="cherokee.json", extend="bundled")
        >>> summary.name, summary.changed[0].change_pct < -50
        ('cherokee', True)
    """
    check_positive(workers=workers)
    if data is None and recipe is None:
        recipe_advice = "a recipe that names its sources (--recipe)"
        raise MyT5Error(f"give text to learn from (--data), or {recipe_advice}")
    if data is None and (input_column or encoding or quotes != "auto"):
        reason = "for the sources of a recipe, set them in the recipe"
        raise MyT5Error(f"--quotes, --input-column and --encoding are for --data; {reason}")
    if check_on is not None and extend is None:
        raise MyT5Error("check_on is for an extension; give extend= too, or leave check_on out")
    if check_on is None and split != "dev":
        raise MyT5Error("--split is for the parallel text of --flores; give that too")
    if Path(output).is_dir():
        raise MyT5Error(f"{output} is a folder; give a file name")
    refuse_to_replace_input(output, [extend, data, recipe, check_on])
    check_writable(output, force)

    base = None
    if extend is not None:
        base = with_codes(load_codec(extend), extend)
    sentences = None
    if check_on is not None:
        with parallel_files(check_on) as path:
            sentences = read_parallel(path, split)
    if data is not None and not name:
        name = Path(output).name.partition(".")[0]

    with ExitStack() as stack:
        named: dict[str, object] = {"name": name or None}
        if data is not None:
            data_path = Path(stack.enter_context(corpus_files(data)))
            own_data = OwnData(data_path, input_column, encoding, quotes)
            named |= stack.enter_context(own_data.as_settings())
        loaded = load_inventory_recipe(recipe or "own-text", overrides_of(settings, named))
        _check_name(loaded.name, base, from_own_text=data is not None)
        if base and not sentences:
            sentences = sample_sentences(loaded)
        base_maps = base.maps if base else None
        maps = build.build_inventory(loaded, base_maps, Path(cache) if cache else None, workers)

    maps.write(output, force)
    summary = summarise(maps)
    if base:
        _report_added_rules(len(maps.merge) - len(base.maps.merge), base.maps.name)
    if base and sentences:
        summary["checked_languages"] = len(sentences)
        summary["changed"] = changed_languages(base, Codec(maps), sentences)
    return InventorySummary(summary)


def _report_added_rules(count: int, base_name: str) -> None:
    if count:
        show([f"added {count:,} merge rules to {base_name}"])
        return
    warnings.warn(
        f"no rule was added to {base_name}: either there is too little text, or its script group has no free codes, "
        "which `myt5 inventory show` counts",
        stacklevel=3,
    )


def _check_name(name: str, base: Codec | None, from_own_text: bool) -> None:
    """Refuses a name that already stands for other ids."""
    if base and name in (base.maps.name, BUNDLED_NAME):
        raise MyT5Error(f"an extension changes ids, so it needs a name other than {name}")
    if from_own_text and name in SHIPPED_NAMES:
        raise MyT5Error(f"{name} is the name of a released inventory; choose another")
