"""Pretrain MyT5, or its ByT5 twin."""

import signal
import warnings
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from myt5_hf.cli import options
from myt5_hf.cli.models import is_main_process, prepare_push
from myt5_hf.cli.printing import deliver
from myt5_hf.errors import MyT5Error, require

if TYPE_CHECKING:
    from myt5_hf.pretraining.recipe import PretrainingRecipe


def add_recipe_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--recipe", required=True, metavar="R", help="tiny, small, base, large, debug or a YAML file")
    parser.add_argument("--init-from", metavar="MODEL", help="start from these weights, and by default their inventory")
    add_data_arguments(parser)


def add_data_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--data", metavar="PATH", help="a folder of text by language (default: the recipe's dataset)")
    parser.add_argument("--skip-bad-records", action="store_true", default=None, help="count them instead of stopping")
    parser.add_argument("--input-column", metavar="C", help="the field that holds the text (default: text)")
    options.add_byte_maps(parser)
    options.add_languages(parser)
    options.add_normalise(parser)
    parser.add_argument("--byt5", action="store_true", help="for the ByT5 twin, on plain UTF-8 bytes")
    parser.add_argument(
        "--encoding", "--charset", help="the charset of the files, if not UTF-8 or UTF-16; for the model's, see --byt5"
    )
    options.add_overrides(parser, "pretraining")
    options.add_json(parser)


def add_arguments(parser: ArgumentParser) -> None:
    add_recipe_arguments(parser)
    add_run_arguments(parser)


def add_run_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--output", dest="folder", type=Path, metavar="DIR", help="for the model and its checkpoints")
    parser.add_argument("--max-steps", type=options.positive, metavar="N", help="stop early, on the recipe's schedule")
    parser.add_argument("--resume", action="store_true", help="go on from the last checkpoint, if there is one")
    parser.add_argument("--dry-run", action="store_true", help="print what the run would read and need, and stop")
    options.add_pushing(parser)
    parser.set_defaults(usage_error=parser.error)


def recipe_of(args: Namespace) -> "PretrainingRecipe":
    from myt5_hf.pretraining.adaptation import load_adaptation_recipe
    from myt5_hf.pretraining.recipe import load_pretraining_recipe

    settings = {"data.path": args.data, "init_from": vars(args).get("init_from"), "byte_maps": args.byte_maps}
    settings["data.text_field"] = args.input_column
    settings["data.normalise"] = args.normalise
    settings |= {f"data.{name}": getattr(args, name) for name in ("languages", "encoding", "skip_bad_records")}
    overrides = options.overrides(args, settings | {"encoding": "utf8" if args.byt5 else None})
    if "parent" in args:
        recipe = load_adaptation_recipe(args.parent, args.recipe, overrides)
    else:
        recipe = load_pretraining_recipe(args.recipe, overrides)
    _check_charset(args.encoding, "utf8" in (recipe.encoding, recipe.byte_maps))
    return recipe


def run(args: Namespace) -> int:
    if not args.folder and not args.dry_run:
        args.usage_error("the following arguments are required: --output")
    require("torch", "accelerate")
    recipe = recipe_of(args)
    if recipe.adapt and "parent" not in args:
        raise MyT5Error(f"the recipe adapts {recipe.init_from} to another inventory; run it with `myt5 adapt`")
    if args.dry_run:
        _print_costs(args, replace(recipe, steps=min(args.max_steps or recipe.steps, recipe.steps)))
        return 0
    push = prepare_push(args)
    from myt5_hf.api.training import RunStopped, run_recipe

    try:
        results = run_recipe(recipe, args.folder, args.max_steps, args.resume)
    except RunStopped:
        return 128 + signal.SIGTERM
    if is_main_process():
        rows = [{"language": language} | row for language, row in results.validation.languages.items()]
        skipped = f" Bad records skipped: {results.bad_records}." if results.bad_records else ""
        deliver(args, results, rows, f"Saved step {results.steps} to {args.folder}.{skipped}")
    push()
    return 0


def _print_costs(args: Namespace, recipe: "PretrainingRecipe") -> None:
    from myt5_hf.pretraining.dry_run import dry_run

    costs = dry_run(recipe)
    rows = [
        {"language": name, "share_pct": 100 * row["share"], "tokens": row["tokens"], "epochs": row["epochs"]}
        for name, row in costs["languages"].items()
    ]
    lines = [
        f"{costs['parameters']:,} parameters, {costs['steps']:,} steps, {costs['tokens']:,} tokens, "
        f"{costs['flops']:.2g} FLOP",
        *(
            f"{title}: " + ", ".join(f"{name} {_size(size)}" for name, size in costs[key].items())
            for title, key in (("Memory of a process, without FSDP", "memory_bytes"), ("Disk", "disk_bytes"))
        ),
        f"`myt5 prepare` would write {_size(costs['prepared_bytes'])} of ids.",
        "That, the epochs and the activations are estimates.",
    ]
    deliver(args, costs, rows, "\n".join(lines))


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.1f} MB"


def _check_charset(charset: str | None, is_twin: bool) -> None:
    """The recipe's `encoding` is the model's, and this flag is easily taken for it."""
    if charset in ("myte", "byt5"):
        raise MyT5Error("--encoding names the files' charset; MYTE is the default, and --byt5 trains the ByT5 twin")
    if charset and charset.lower().replace("-", "").replace("_", "") == "utf8" and not is_twin:
        warnings.warn(
            f"--encoding {charset} names the files' charset, so this run still trains on MYTE. For the ByT5 twin, "
            "pass --byt5 (or --set encoding=utf8)",
            stacklevel=1,
        )
