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
        help="parallel text on which to report changes in length (default: from the recipe)",
    )
    extend.add_argument("--split", default="dev", help="the split of that parallel text (default: %(default)s)")
    options.add_json(extend)

    show = actions.add_parser(
        "show",
        help="show an inventory's rule counts, free codes, languages and fingerprint",
    )
    options.add_byte_maps(show)
    show.add_argument("source", nargs="?", metavar="INVENTORY", help="the inventory to show; the same as --byte-maps")
    options.add_json(show)


def _add_building(parser: ArgumentParser) -> None:
    """Adds the arguments that `build` and `extend` share."""
    add = parser.add_argument
    add("--data", metavar="PATH", help="the text or word lists to learn from, instead of a recipe's sources")
    add(
        "--recipe",
        metavar="RECIPE",
        help="the settings: a YAML file, or the name of a recipe that comes with the package",
    )
    add(
        "--name",
        help="the name to store in the inventory (default: from the recipe, or with --data from the output file)",
    )
    add("--input-column", metavar="COLUMN", help="the column or field that holds the text (default: text)")
    options.add_encoding(parser)
    add_quotes(parser)
    # Not stored as `output`, which is where `deliver` would save the summary.
    add(
        "-o",
        "--output",
        dest="file",
        required=True,
        metavar="FILE",
        help="the inventory file to write: .json or .json.gz",
    )
    add(
        "--cache",
        type=Path,
        metavar="DIR",
        help="the folder in which finished languages are cached (default: under ~/.cache)",
    )
    add("--workers", type=options.positive, metavar="COUNT", help="number of worker processes (default: one per core)")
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
        raise MyT5Error("name one inventory: either INVENTORY or --byte-maps")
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
