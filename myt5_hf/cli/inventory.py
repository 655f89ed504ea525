"""Build, extend or describe an inventory."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from myt5_hf.cli import options
from myt5_hf.cli.data_options import add_quotes
from myt5_hf.cli.printing import deliver
from myt5_hf.diagnostics import visible
from myt5_hf.errors import MyT5Error


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the three actions and their arguments."""
    actions = parser.add_subparsers(dest="action", required=True)

    build = actions.add_parser("build", help="build an inventory from text or a recipe")
    _add_building(build)
    options.add_json(build)

    extend = actions.add_parser(
        "extend",
        help="add languages to an inventory, using only free codes",
    )
    _add_building(extend)
    options.add_byte_maps(extend)
    extend.add_argument(
        "--flores",
        metavar="PATH",
        help="parallel text to report changes on (default: the recipe's)",
    )
    extend.add_argument("--split", default="dev", help="(default: %(default)s)")
    options.add_json(extend)

    show = actions.add_parser(
        "show",
        help="rules by group and length, free capacity, languages and fingerprint",
    )
    options.add_byte_maps(show)
    show.add_argument("source", nargs="?", metavar="F", help="the same as --byte-maps")
    options.add_json(show)


def _add_building(parser: ArgumentParser) -> None:
    """Adds the arguments that `build` and `extend` share."""
    add = parser.add_argument
    add("--data", metavar="PATH", help="text or word lists, in place of a recipe's sources")
    add("--recipe", metavar="R", help="a YAML file, or a shipped recipe's name")
    add("--name", help="(default: the recipe's, or with --data the output's)")
    add("--input-column", metavar="C", help="the field that holds the text (default: text)")
    options.add_encoding(parser)
    add_quotes(parser)
    # Not stored as `output`, which is where `deliver` would save the summary.
    add("-o", "--output", dest="file", required=True, metavar="F", help="a .json or .json.gz")
    add("--cache", type=Path, metavar="DIR", help="for finished languages (default: ~/.cache)")
    add("--workers", type=options.positive, metavar="N", help="(default: all cores)")
    options.add_overrides(parser, "inventory")
    options.add_force(parser)


def run(args: Namespace) -> None:
    """Does the action, and prints a summary of the inventory."""
    if args.action == "show":
        _print(args, _describe(args))
    else:
        _print(args, _build(args))


def _describe(args: Namespace) -> dict[str, Any]:
    from myt5_hf.codec.codec import load_codec
    from myt5_hf.inventory.summary import summarise

    if args.source and args.byte_maps:
        raise MyT5Error("name one inventory: either F or --byte-maps")
    return summarise(load_codec(args.source or args.byte_maps).maps)


def _build(args: Namespace) -> dict[str, Any]:
    from myt5_hf.api.inventories import build_inventory
    from myt5_hf.codec.codec import BUNDLED_NAME

    extending = {}
    if args.action == "extend":
        base = args.byte_maps or BUNDLED_NAME
        extending = {"extend": base, "check_on": args.flores, "split": args.split}
    return build_inventory(
        args.data,
        output=args.file,
        recipe=args.recipe,
        name=args.name,
        settings=args.set,
        input_column=args.input_column,
        encoding=args.encoding,
        quotes=args.quotes,
        cache=args.cache,
        workers=args.workers,
        force=args.force,
        **extending,
    )


def _print(args: Namespace, summary: dict[str, Any]) -> None:
    head = (
        f"{summary['name']}, fingerprint {summary['fingerprint']}: "
        f"{summary['merge_rules']:,} merge rules, {summary['decompose_rules']:,} decompose rules"
    )
    if summary["spelled"]:
        head += ". This copy is spelled, so it does not use the merge rules"
    languages = "Languages: not recorded"
    if names := summary["languages"]:
        languages = f"{len(names)} languages: {' '.join(map(str, names))}"
    parts = [visible(head), summary["groups"], visible(languages)]
    if "changed" in summary:
        count = f"{len(summary['changed'])} of the {summary['checked_languages']} languages checked"
        parts.append(f"Ids change for {count}. To check others, pass --flores.")
        parts.append(summary["changed"])
    deliver(args, summary, *parts)
