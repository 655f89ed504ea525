"""Pretrain MyT5, or its ByT5 baseline."""

# `myt5 adapt` and `myt5 prepare` share these arguments, and `adapt` shares `run` too.

import signal
import warnings
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from myt5_hf.cli import options
from myt5_hf.cli.data_options import add_quotes
from myt5_hf.cli.models import is_main_process, prepare_push
from myt5_hf.cli.printing import deliver
from myt5_hf.errors import MyT5Error, require

if TYPE_CHECKING:
    from myt5_hf.api.results import PretrainingResult
    from myt5_hf.pretraining.recipe import PretrainingRecipe

_STOPPED_STATUS = 128 + signal.SIGTERM  # as a shell reports a process that SIGTERM ended


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the arguments of `myt5 pretrain`."""
    add_recipe_arguments(parser)
    add_run_arguments(parser)


def add_recipe_arguments(parser: ArgumentParser) -> None:
    """Adds the arguments that `recipe_of` reads."""
    parser.add_argument(
        "--recipe",
        required=True,
        metavar="RECIPE",
        help="the training settings: tiny, mini, small, base, large, debug or a YAML file",
    )
    parser.add_argument(
        "--init-from",
        metavar="MODEL",
        help="start from this checkpoint's weights, and by default use its inventory",
    )
    add_data_arguments(parser)


def add_data_arguments(parser: ArgumentParser) -> None:
    """Adds the arguments that say what text is read and how it is encoded."""
    parser.add_argument(
        "--data",
        metavar="PATH",
        help="the corpus: a folder with text for each language (default: the recipe's dataset)",
    )
    parser.add_argument(
        "--skip-bad-records",
        action="store_true",
        default=None,
        help="skip and count records that cannot be read, instead of stopping",
    )
    parser.add_argument(
        "--input-column",
        metavar="COLUMN",
        help="the column or field that holds the text (default: text)",
    )
    add_quotes(parser)
    options.add_byte_maps(parser)
    options.add_languages(parser)
    options.add_normalise(parser)
    parser.add_argument(
        "--byt5",
        action="store_true",
        help="use plain UTF-8 bytes instead of MYTE, for the ByT5 baseline",
    )
    parser.add_argument(
        "--encoding",
        "--charset",
        help="the character encoding of the files, if it is not UTF-8 or UTF-16; for the model's encoding, see --byt5",
    )
    options.add_overrides(parser, "pretraining")
    options.add_json(parser)


def add_run_arguments(parser: ArgumentParser) -> None:
    """Adds the arguments that say where a run is saved and how far it goes."""
    parser.add_argument(
        "--output",
        dest="folder",
        type=Path,
        metavar="DIR",
        help="the folder for the model and its checkpoints",
    )
    parser.add_argument(
        "--max-steps",
        type=options.positive,
        metavar="COUNT",
        help="stop after this many steps, without changing the recipe's learning rate schedule",
    )
    parser.add_argument(
        "--resume",
        action="store_true",
        help="resume from the last checkpoint, if there is one",
    )
    parser.add_argument(
        "--dry-run",
        action="store_true",
        help="print the data, compute and memory that the run would need, without training",
    )
    options.add_training_device(parser)
    options.add_pushing(parser)
    parser.set_defaults(usage_error=parser.error)


def run(args: Namespace) -> int:
    """Trains, or with `--dry-run` prints the costs. Returns the exit status."""
    if not args.folder and not args.dry_run:
        args.usage_error("the following arguments are required: --output")
    require("torch", "accelerate")
    recipe = recipe_of(args)
    if recipe.adapt and not _is_adapt_command(args):
        raise MyT5Error(f"the recipe adapts {recipe.init_from} to another inventory; run it with `myt5 adapt`")
    if args.dry_run:
        _print_costs(args, recipe)
        return 0

    push = prepare_push(args)
    from myt5_hf.api.training import RunStopped, run_recipe

    try:
        results = run_recipe(recipe, args.folder, args.max_steps, args.resume)
    except RunStopped:
        return _STOPPED_STATUS
    if is_main_process():
        _print_results(args, results)
    push()
    return 0


def recipe_of(args: Namespace) -> "PretrainingRecipe":
    """Loads the recipe, with the changes that the flags ask for."""
    from myt5_hf.pretraining.adaptation import load_adaptation_recipe
    from myt5_hf.pretraining.recipe import load_pretraining_recipe

    flags = {
        "data.path": args.data,
        "init_from": getattr(args, "init_from", None),
        "run.device": getattr(args, "device", None),
        "byte_maps": args.byte_maps,
        "data.text_field": args.input_column,
        "data.normalise": args.normalise,
        "data.languages": args.languages,
        "data.encoding": args.encoding,
        "data.skip_bad_records": args.skip_bad_records,
        "data.quotes": None if args.quotes == "auto" else args.quotes,
        "encoding": "utf8" if args.byt5 else None,
    }
    overrides = options.overrides(args, flags)
    if _is_adapt_command(args):
        recipe = load_adaptation_recipe(args.parent, args.recipe, overrides)
    else:
        recipe = load_pretraining_recipe(args.recipe, overrides)
    if args.encoding:
        _check_charset(args.encoding, trains_byt5="utf8" in (recipe.encoding, recipe.byte_maps))
    return recipe


def _is_adapt_command(args: Namespace) -> bool:
    return "parent" in args


def _check_charset(charset: str, trains_byt5: bool) -> None:
    """Catches `--encoding` where the recipe's `encoding`, which is the model's, was meant."""
    if charset in ("myte", "byt5"):
        raise MyT5Error("--encoding names the files' charset; MYTE is the default, and --byt5 trains the ByT5 twin")
    is_utf8 = charset.lower().replace("-", "").replace("_", "") == "utf8"
    if is_utf8 and not trains_byt5:
        warnings.warn(
            f"--encoding {charset} names the files' charset, so this run still trains on MYTE. "
            "For the ByT5 baseline, pass --byt5 (or --set encoding=utf8)",
            stacklevel=1,
        )


def _print_results(args: Namespace, results: "PretrainingResult") -> None:
    rows = [{"language": language} | row for language, row in results.validation.languages.items()]
    note = f"Saved step {results.steps} to {args.folder}."
    if results.bad_records:
        note += f" Bad records skipped: {results.bad_records}."
    deliver(args, results, rows, note)


def _print_costs(args: Namespace, recipe: "PretrainingRecipe") -> None:
    from myt5_hf.pretraining.dry_run import dry_run

    steps = min(args.max_steps or recipe.steps, recipe.steps)
    costs = dry_run(replace(recipe, steps=steps))
    rows = [
        {
            "language": language,
            "share_pct": 100 * row["share"],
            "tokens": row["tokens"],
            "epochs": row["epochs"],
        }
        for language, row in costs["languages"].items()
    ]
    lines = [
        f"{costs['parameters']:,} parameters, {costs['steps']:,} steps, "
        f"{costs['tokens']:,} tokens, {costs['flops']:.2g} FLOP",
        f"Memory per process, without FSDP: {_listed_sizes(costs['memory_bytes'])}",
        f"Disk: {_listed_sizes(costs['disk_bytes'])}",
        f"`myt5 prepare` would write {_readable_size(costs['prepared_bytes'])} of ids.",
        "That size, the epochs and the memory for activations are estimates.",
    ]
    deliver(args, costs, rows, "\n".join(lines))


def _listed_sizes(sizes: dict[str, float]) -> str:
    return ", ".join(f"{name} {_readable_size(size)}" for name, size in sizes.items())


def _readable_size(size_bytes: float) -> str:
    if size_bytes >= 1e9:
        return f"{size_bytes / 1e9:,.1f} GB"
    return f"{size_bytes / 1e6:,.1f} MB"
