"""Build, extend or describe an inventory."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from myt5_hf.cli import options
from myt5_hf.cli.printing import deliver, visible
from myt5_hf.errors import MyT5Error
from myt5_hf.inputs.outputs import check_writable


def add_arguments(parser: ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True)
    build = actions.add_parser("build", help="build an inventory from a recipe")
    extend = actions.add_parser("extend", help="add a recipe's languages to an inventory, using only free codes")
    show = actions.add_parser("show", help="rules by group and length, free capacity, languages and fingerprint")
    for action in (build, extend):
        action.add_argument("--recipe", required=True, metavar="R", help="a YAML file, or a shipped recipe's name")
        action.add_argument("-o", "--output", dest="file", required=True, metavar="F", help="a .json or .json.gz")
        action.add_argument("--cache", type=Path, metavar="DIR", help="for finished languages (default: ~/.cache)")
        action.add_argument("--workers", type=options.positive, metavar="N", help="(default: all cores)")
        options.add_overrides(action)
        options.add_force(action)
    for action in (extend, show):
        options.add_byte_maps(action)
    show.add_argument("source", nargs="?", metavar="F", help="the same as --byte-maps")
    extend.add_argument("--flores", metavar="PATH", help="parallel text to report changes on (default: the recipe's)")
    extend.add_argument("--split", default="dev", help="(default: %(default)s)")
    for action in (build, extend, show):
        options.add_json(action)


def run(args: Namespace) -> None:
    from myt5_hf.codec.codec import BUNDLED_NAME, Codec, load_codec
    from myt5_hf.inputs.parallel import read_parallel
    from myt5_hf.inventory.summary import changed_languages, summarise

    if args.action == "show":
        return _print(args, summarise(load_codec(args.source or args.byte_maps).maps))
    from myt5_hf.inventory.build import build_inventory
    from myt5_hf.inventory.recipe import load_inventory_recipe
    from myt5_hf.inventory.sources import sample_sentences

    if Path(args.file).is_dir():
        raise MyT5Error(f"{args.file} is a folder; give a file name")
    check_writable(args.file, args.force)
    recipe = load_inventory_recipe(args.recipe, args.set)
    base = load_codec(args.byte_maps) if args.action == "extend" else None
    if base and recipe.name in (base.maps.name, BUNDLED_NAME):
        raise MyT5Error(f"an extension changes ids, so it needs a name other than {recipe.name}")
    sentences = base and (read_parallel(args.flores, args.split) if args.flores else sample_sentences(recipe))
    maps = build_inventory(recipe, base.maps if base else None, args.cache, args.workers)
    maps.write(args.file, args.force)
    summary = summarise(maps)
    if base and sentences:
        summary |= {"checked_languages": len(sentences), "changed": changed_languages(base, Codec(maps), sentences)}
    return _print(args, summary)


def _print(args: Namespace, summary: dict[str, Any]) -> None:
    head = (
        f"{summary['name']}, fingerprint {summary['fingerprint']}: {summary['merge_rules']:,} merge rules, "
        f"{summary['decompose_rules']:,} decompose rules"
    )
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
