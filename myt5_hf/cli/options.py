"""`--list-settings`, which shows what a kind of recipe can hold."""

import shutil
import textwrap
from argparse import Action, ArgumentParser
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

from myt5_hf.resources import resource_path

if TYPE_CHECKING:
    from myt5_hf.files.recipes import Setting


class RecipeKind(NamedTuple):
    """Where the class of a kind of recipe is, by name so that it is imported only on demand."""

    module: str
    class_name: str
    shipped_folder: str


RECIPES = {
    "pretraining": RecipeKind("pretraining.recipe", "PretrainingRecipe", "training/recipes/pretraining"),
    "fine-tuning": RecipeKind("finetuning.recipe", "FinetuningRecipe", "training/recipes/finetuning"),
    "inventory": RecipeKind("inventory.recipe", "InventoryRecipe", "tokenizer_files/recipes"),
    "inference benchmark": RecipeKind("benchmarks.settings", "InferenceRecipe", "training/recipes/benchmarks"),
}


def add_list_settings(parser: ArgumentParser, kind: str) -> None:
    """Adds the flag, for one of `RECIPES`."""
    meaning = "List every setting of the recipe, with its meaning and default."
    parser.add_argument("--list-settings", action=ListSettings, const=kind, nargs=0, help=meaning)


def settings_of(kind: str) -> "list[Setting]":
    """Lists every setting of a kind of recipe, with its default and its meaning."""
    from myt5_hf.files.recipes import list_settings

    module = import_module(f"myt5_hf.{RECIPES[kind].module}")
    return list(list_settings(getattr(module, RECIPES[kind].class_name)))


def shipped_recipes(kind: str) -> list[str]:
    """Lists the names of the recipes of this kind that come with the package."""
    folder = resource_path(RECIPES[kind].shipped_folder)
    return sorted(file.stem for file in folder.glob("*.yaml"))


class ListSettings(Action):
    """`--list-settings`, which prints the settings and ends the command, as `--help` does."""

    def __call__(self, parser: ArgumentParser, *_: object, **__: object) -> None:
        width = min(shutil.get_terminal_size().columns, 120)
        for key, default, meaning in settings_of(self.const):
            print(f"{key}: {default}")
            print(textwrap.indent(textwrap.fill(meaning, width - 4), "    "))
        recipes = ", ".join(shipped_recipes(self.const))
        print()
        print(
            textwrap.fill(
                f"These are the defaults, which a recipe changes. Recipes that come with the package: {recipes}.", width
            )
        )
        parser.exit()
