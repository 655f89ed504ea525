"""Build, extend or describe an inventory."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from myt5_hf.cli import options
from myt5_hf.cli.printing import deliver
from myt5_hf.diagnostics import visible


def add_arguments(parser: ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True)
    build = actions.add_parser("build", help="build an inventory from text or a recipe")
    extend = actions.add_parser("extend", help="add languages to an inventory, using only free codes")
    show = actions.add_parser("show", help="rules by group and length, free capacity, languages and fingerprint")
    for action in (build, extend):
        action.add_argument("--data", metavar="PATH", help="a file or folder of text, in place of a recipe's sources")
        action.add_argument("--recipe", metavar="R", help="a YAML file, or a shipped recipe's name")
        action.add_argument("--name", help="(default: the recipe's, or with --data the output's)")
        action.add_argument("--input-column", metavar="C", help="the field that holds the text (default: text)")
        options.add_encoding(action)
        action.add_argument("-o", "--output", dest="file", required=True, metavar="F", help="a .json or .json.gz")
        action.add_argument("--cache", type=Path, metavar="DIR", help="for finished languages (default: ~/.cache)")
        action.add_argument("--workers", type=options.positive, metavar="N", help="(default: all cores)")
        options.add_overrides(action, "inventory")
        options.add_force(action)
    for action in (extend, show):
        options.add_byte_maps(action)
    show.add_argument("source", nargs="?", metavar="F", help="the same as --byte-maps")
    extend.add_argument("--flores", metavar="PATH", help="parallel text to report changes on (default: the recipe's)")
    extend.add_argument("--split", default="dev", help="(default: %(default)s)")
    for action in (build, extend, show):
        options.add_json(action)


def run(args: Namespace) -> None:
    from myt5_hf.codec.codec import BUNDLED_NAME, load_codec

    if args.action == "show":
        from myt5_hf.inventory.summary import summarise

        return _print(args, summarise(load_codec(args.source or args.byte_maps).maps))
    from myt5_hf.api.inventories import build_inventory

    given = {name: getattr(args, name) for name in ("recipe", "name", "input_column", "encoding", "cache", "workers")}
    if args.action == "extend":
        given |= {"extend": args.byte_maps or BUNDLED_NAME, "check_on": args.flores, "split": args.split}
    return _print(args, build_inventory(args.data, output=args.file, settings=args.set, force=args.force, **given))


def _print(args: Namespace, summary: dict[str, Any]) -> None:
    head = (
        f"{summary['name']}, fingerprint {summary['fingerprint']}: {summary['merge_rules']:,} merge rules, "
        f"{summary['decompose_rules']:,} decompose rules"
    )
    if summary["spelled"]:
        head += ". This copy is spelled, so it does not use the merge rules"
    languages = f"{len(summary['languages'])} languages: {' '.join(map(str, summary['languages']))}"
    parts = [
        visible(head),
        summary["groups"],
        visible(languages) if summary["languages"] else "Languages: not recorded",
    ]
    if "changed" in summary:
        count = f"Ids change for {len(summary['changed'])} of the {summary['checked_languages']} languages checked."
        parts += [count + " To check others, pass --flores.", summary["changed"]]
    deliver(args, summary, *parts)
