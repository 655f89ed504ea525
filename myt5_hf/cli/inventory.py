"""Build, extend or describe an inventory."""

from argparse import ArgumentParser, Namespace
from dataclasses import dataclass
from typing import Annotated, Any

from myt5_hf.cli.flags import add_flags, given
from myt5_hf.cli.options import add_list_settings
from myt5_hf.cli.printing import Printing, deliver
from myt5_hf.diagnostics import visible
from myt5_hf.errors import MyT5Error
from myt5_hf.jobs.inventories import BuildInventory
from myt5_hf.jobs.shared import InventoryChoice
from myt5_hf.settings import Flag


@dataclass(frozen=True, kw_only=True)
class _Show(InventoryChoice, Printing):
    source: Annotated[str | None, Flag("source", metavar="INVENTORY", nargs="?")] = None
    """The inventory to show, which is the same as `--byte-maps`."""


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the command's flags."""
    actions = parser.add_subparsers(dest="action", required=True)
    build = actions.add_parser("build", help="build an inventory from text or a recipe")
    add_flags(build, BuildInventory, Printing, without=("extend", "check_on", "split"))
    extend = actions.add_parser("extend", help="add languages to an inventory, using only free codes")
    add_flags(extend, BuildInventory, Printing)
    extend.set_defaults(extend="bundled")
    for building in (build, extend):
        add_list_settings(building, "inventory")
    add_flags(
        actions.add_parser("show", help="show an inventory's rule counts, free codes, languages and fingerprint"), _Show
    )


def run(args: Namespace) -> None:
    """Does the action, and prints a summary of the inventory."""
    if args.action == "show":
        _print(args, _describe(args))
        return
    from myt5_hf.api.inventories import build_inventory

    _print(args, build_inventory(**given(args, BuildInventory)))


def _describe(args: Namespace) -> dict[str, Any]:
    from myt5_hf.codec.codec import load_codec
    from myt5_hf.inventory.summary import summarise

    if args.source and args.byte_maps:
        raise MyT5Error("name one inventory: either INVENTORY or --byte-maps")
    return summarise(load_codec(args.source or args.byte_maps).maps)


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
