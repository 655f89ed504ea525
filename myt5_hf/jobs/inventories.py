"""The settings of `build_inventory`."""

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Annotated

from myt5_hf.data.options import TextReading
from myt5_hf.files.streams import PathLike
from myt5_hf.jobs.shared import Folder, Replacing, WithRecipe, Workers
from myt5_hf.settings import Flag

if TYPE_CHECKING:
    from myt5_hf.data.in_memory import Corpus, ParallelText
    from myt5_hf.files.recipes import RecipeSource


@dataclass(frozen=True)
class BuildInventory(TextReading, WithRecipe, Workers, Replacing):
    """The settings of `build_inventory`."""

    data: Annotated["Corpus | None", Flag(metavar="PATH")] = None
    """The text or word lists to learn from, instead of a recipe's sources: a file, a pattern or a folder.

    It may also be texts in a list or a `Dataset`, or a dict of those by language.
    """
    _: KW_ONLY
    output: Annotated[PathLike, Flag("-o", "--output", metavar="FILE")]
    """The inventory file to write: `.json` or `.json.gz`."""
    recipe: Annotated["RecipeSource | None", Flag(metavar="RECIPE")] = None
    """The settings: a YAML file, or the name of a recipe that comes with the package. For your own data it is
    `own-text` by default.

    It may also be a dict.
    """
    name: str | None = None
    """The name to store in the inventory. By default it is the recipe's, or for your own data the output file's."""
    extend: Annotated[PathLike | None, Flag("--byte-maps", metavar="INVENTORY")] = None
    """The inventory to extend, whose codes all keep their meaning: a file, a checkpoint, or a name. `myt5 inventory
    extend` takes `bundled` by default."""
    check_on: Annotated["ParallelText | None", Flag("--flores", metavar="PATH")] = None
    """Parallel text on which to report how an extension changes other languages. By default the recipe's is used."""
    split: str = "dev"
    """The split of that parallel text."""
    cache: Folder | None = None
    """The folder in which finished languages are cached. By default it is under `~/.cache`."""
