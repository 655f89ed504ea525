"""The flags that several commands share, and the types of their values."""

import json
import shutil
import textwrap
from argparse import Action, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

from myt5_hf.codec.unicode_form import FORM_CHOICES
from myt5_hf.data.tasks import METRIC_OF_TASK
from myt5_hf.model import sizes
from myt5_hf.resources import resource_path

if TYPE_CHECKING:
    from myt5_hf.api.arguments import HubArguments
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
    "inference benchmark": RecipeKind("benchmarks.inference", "InferenceRecipe", "training/recipes/benchmarks"),
}
TASKS = tuple(METRIC_OF_TASK)
SIZES = tuple(sizes.SIZES)


# Types of values


def positive(text: str) -> int:
    """Parses a whole number above 0."""
    if not text.isdecimal() or not int(text):
        raise ArgumentTypeError(f"expected a whole number above 0, not {text!r}")
    return int(text)


def share(text: str) -> float:
    """Parses a number between 0 and 1."""
    if not 0 < float(text) < 1:
        raise ArgumentTypeError(f"expected a share between 0 and 1, such as 0.1, not {text!r}")
    return float(text)


def names(text: str) -> list[str]:
    """Parses names that are separated by commas."""
    return [name.strip() for name in text.split(",") if name.strip()]


# Input


def add_byte_maps(parser: ArgumentParser) -> None:
    """Adds `--byte-maps`, which chooses the inventory."""
    parser.add_argument(
        "--byte-maps",
        metavar="INVENTORY",
        help="the inventory: a file, a checkpoint folder, a Hub name, myte-wide-v1, or utf8 for ByT5 "
        "(default: the bundled inventory)",
    )


def add_encoding(parser: ArgumentParser) -> None:
    """Adds `--encoding`, the charset of the input files."""
    parser.add_argument("--encoding", help="the character encoding of the input files, if it is not UTF-8 or UTF-16")


def add_normalise(parser: ArgumentParser) -> None:
    """Adds `--normalise`, which chooses a Unicode form."""
    parser.add_argument(
        "--normalise",
        type=str.lower,
        choices=FORM_CHOICES,
        help="convert text to this Unicode form as it is read (default: from the checkpoint)",
    )


def add_metric(parser: ArgumentParser, default: str = "the task's metric") -> None:
    """Adds `--metric`. The names are checked later, as the metrics' module imports numpy."""
    parser.add_argument(
        "--metric",
        type=str.lower,
        metavar="NAME",
        help="the metric: chrf, chrf++, bleu, exact_match, cer, wer, macro_f1, token_f1 or span_f1 (default: "
        f"{default})",
    )


def add_languages(parser: ArgumentParser) -> None:
    """Adds `--languages`, which picks some of the data's languages."""
    parser.add_argument(
        "--languages", type=names, metavar="LANGUAGES", help="use only these languages, separated by commas"
    )


def add_flores(parser: ArgumentParser, required: bool = True, split: str = "devtest") -> None:
    """Adds the flags that name parallel text and say which part of it to read."""
    parser.add_argument(
        "--flores",
        required=required,
        metavar="PATH",
        help="the parallel text: the folder or tar.gz of FLORES, or other parallel files",
    )
    parser.add_argument("--split", default=split, help="the split of the parallel text (default: %(default)s)")
    add_languages(parser)
    add_encoding(parser)


# Output


def add_force(parser: ArgumentParser) -> None:
    """Adds `--force`, without which no output replaces an existing one."""
    parser.add_argument("--force", action="store_true", help="overwrite the output if it exists")


def add_json(parser: ArgumentParser) -> None:
    """Adds `--json`, which prints the result for a program to read."""
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def add_result(parser: ArgumentParser) -> None:
    """Adds the flags that print a result as JSON or save it."""
    add_json(parser)
    parser.add_argument(
        "-o", "--output", metavar="FILE", help="save the result to this JSON file, which `myt5 report` can read"
    )
    add_force(parser)


# Models and the Hub


def add_runtime(parser: ArgumentParser, dtype: str | None = "auto") -> None:
    """Adds the flags that say where a model runs, and in which number type."""
    parser.add_argument("--device", help="the device to run on, such as cpu or cuda (default: the GPU if there is one)")
    parser.add_argument(
        "--dtype",
        choices=("auto", "fp32", "bf16", "fp16"),
        default=dtype,
        help=f"the data type to compute in (default: {dtype or 'from the recipe'})",
    )
    parser.add_argument(
        "--compile",
        action="store_true",
        default=None,
        help="on a GPU, replay the decoder's step as a CUDA graph; bpeb uses torch.compile",
    )


def add_training_device(parser: ArgumentParser) -> None:
    """Adds `--device` to a command that trains."""
    parser.add_argument(
        "--device",
        help="the device to train on, such as cpu, cuda or mps (default: the GPU if there is one, but on a Mac the "
        "CPU for a tiny or mini model)",
    )


def add_hub(parser: ArgumentParser) -> None:
    """Adds the flags that say how to reach a model on the Hub."""
    parser.add_argument("--revision", help="the branch, tag or commit to use on the Hub")
    parser.add_argument("--token", help="your Hub access token (default: HF_TOKEN or the stored login)")
    parser.add_argument(
        "--cache-dir", metavar="DIR", help="the folder for downloaded files (default: the Hugging Face cache)"
    )


def hub_arguments(args: Namespace) -> "HubArguments":
    """Collects the values of `add_hub`'s flags. They are None for a command that has none."""
    given = vars(args)
    return {
        "revision": given.get("revision"),
        "token": given.get("token"),
        "cache_dir": given.get("cache_dir"),
    }


def add_pushing(parser: ArgumentParser) -> None:
    """Adds the flags that push a training run's model once it is done."""
    parser.add_argument(
        "--push-to-hub",
        nargs="?",
        const="",
        metavar="REPO",
        help="upload the trained model to this Hub repository (without REPO: the output folder's name)",
    )
    parser.add_argument("--private", action="store_true", help="create the repository as private")


# Recipes


def add_overrides(parser: ArgumentParser, kind: str | None = None) -> None:
    """Adds `--set`, and `--list-settings` if `kind` names one of `RECIPES`."""
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override one setting of the recipe; may be repeated",
    )
    if kind:
        parser.add_argument(
            "--list-settings",
            action=ListSettings,
            const=kind,
            nargs=0,
            help="list every setting with its meaning and default",
        )


def overrides(args: Namespace, settings: Mapping[str, object]) -> list[str]:
    """Lists the changes to a recipe: those of `--set`, then the `settings` whose own flags were given."""
    changes = list(args.set)
    for key, value in settings.items():
        if isinstance(value, list):
            changes.append(f"{key}={json.dumps(value)}")
        elif value is not None:
            changes.append(f"{key}={value}")
    return changes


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
