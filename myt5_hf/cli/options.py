"""`--list-settings`, and the same lists for the reference."""

import json
import shutil
import textwrap
from argparse import Action, ArgumentParser, ArgumentTypeError, Namespace
from importlib import import_module
from typing import TYPE_CHECKING, Any

from myt5_hf.codec.unicode_form import FORM_CHOICES
from myt5_hf.data.tasks import METRIC_OF_TASK
from myt5_hf.model import sizes

if TYPE_CHECKING:
    from myt5_hf.api.arguments import HubArguments
    from myt5_hf.files.recipes import Setting

# Each kind's module and class, and the folder of its shipped recipes.
RECIPES = {
    "pretraining": ("pretraining.recipe", "PretrainingRecipe", "training/recipes/pretraining"),
    "fine-tuning": ("finetuning.recipe", "FinetuningRecipe", "training/recipes/finetuning"),
    "inventory": ("inventory.recipe", "InventoryRecipe", "tokenizer_files/recipes"),
    "inference benchmark": ("benchmarks.inference", "InferenceRecipe", "training/recipes/benchmarks"),
}


def settings_of(kind: str) -> "list[Setting]":
    from myt5_hf.files.recipes import list_settings

    module, name, _ = RECIPES[kind]
    return list(list_settings(getattr(import_module(f"myt5_hf.{module}"), name)))


def shipped_recipes(kind: str) -> list[str]:
    from myt5_hf.resources import resource_path

    return sorted(file.stem for file in resource_path(RECIPES[kind][2]).glob("*.yaml"))


class ListSettings(Action):
    def __call__(self, parser: ArgumentParser, *_: object, **__: object) -> None:
        width = min(shutil.get_terminal_size().columns, 120)
        for key, default, meaning in settings_of(self.const):
            print(f"{key}: {default}", textwrap.indent(textwrap.fill(meaning, width - 4), "    "), sep="\n")
        recipes = ", ".join(shipped_recipes(self.const))
        print("\n" + textwrap.fill(f"These are the defaults, which a recipe changes. Shipped: {recipes}.", width))
        parser.exit()


TASKS, SIZES = tuple(METRIC_OF_TASK), tuple(sizes.SIZES)


def positive(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise ArgumentTypeError(f"expected a whole number above 0, not {text!r}")
    return int(text)


def share(text: str) -> float:
    if not 0 < float(text) < 1:
        raise ArgumentTypeError(f"expected a share between 0 and 1, such as 0.1, not {text!r}")
    return float(text)


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def add_byte_maps(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--byte-maps", metavar="F", help="a file, checkpoint folder, Hub name or myte-wide-v1 (default: bundled)"
    )


def add_encoding(parser: ArgumentParser) -> None:
    parser.add_argument("--encoding", help="of the input files, if not UTF-8 or UTF-16")


def add_normalise(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--normalise",
        type=str.lower,
        choices=FORM_CHOICES,
        help="convert text to this Unicode form as it is read (default: as the checkpoint says)",
    )


def add_force(parser: ArgumentParser) -> None:
    parser.add_argument("--force", action="store_true", help="replace existing output")


def add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def add_result(parser: ArgumentParser) -> None:
    add_json(parser)
    parser.add_argument("-o", "--output", metavar="F", help="save the result as JSON, for `myt5 report`")
    add_force(parser)


def add_languages(parser: ArgumentParser) -> None:
    parser.add_argument("--languages", type=names, metavar="A,B", help="only these")


def hub_arguments(args: Namespace) -> "HubArguments":
    given = vars(args)
    return {"revision": given.get("revision"), "token": given.get("token"), "cache_dir": given.get("cache_dir")}


def add_flores(parser: ArgumentParser, required: bool = True, split: str = "devtest") -> None:
    parser.add_argument(
        "--flores", required=required, metavar="PATH", help="its folder or tar.gz, or any parallel files"
    )
    parser.add_argument("--split", default=split, help="of the parallel text (default: %(default)s)")
    add_languages(parser)
    add_encoding(parser)


def add_overrides(parser: ArgumentParser, kind: str | None = None) -> None:
    """`kind` is one of `RECIPES`."""
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="override a recipe's setting")
    if kind:
        meaning = "list every setting with its meaning and default"
        parser.add_argument("--list-settings", action=ListSettings, const=kind, nargs=0, help=meaning)


def overrides(args: Namespace, settings: dict[str, Any]) -> list[str]:
    """`--set`, then the settings that have flags of their own and were given."""
    given = {key: value for key, value in settings.items() if value is not None}
    return args.set + [f"{key}={json.dumps(v) if isinstance(v, list) else v}" for key, v in given.items()]


def add_hub(parser: ArgumentParser) -> None:
    parser.add_argument("--revision", help="a branch, tag or commit on the Hub")
    parser.add_argument("--token", help="(default: HF_TOKEN or the stored login)")
    parser.add_argument("--cache-dir", metavar="DIR", help="(default: Hugging Face's cache)")


def add_pushing(parser: ArgumentParser) -> None:
    parser.add_argument("--push-to-hub", nargs="?", const="", metavar="REPO", help="(default: the output's name)")
    parser.add_argument("--private", action="store_true", help="create the repository as private")


def add_runtime(parser: ArgumentParser, dtype: str | None = "auto") -> None:
    parser.add_argument("--device", help="(default: the GPU if there is one)")
    parser.add_argument(
        "--dtype", choices=("auto", "fp32", "bf16", "fp16"), default=dtype, help="(default: %(default)s)"
    )
    parser.add_argument("--compile", action="store_true", default=None, help="use torch.compile")
