"""Write an untrained checkpoint folder."""

from argparse import ArgumentParser, Namespace
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from myt5_hf.cli.flags import add_flags, settings_from
from myt5_hf.diagnostics import logger
from myt5_hf.errors import MyT5Error, require
from myt5_hf.jobs.shared import InventoryChoice, Replacing
from myt5_hf.model.sizes import SizeName
from myt5_hf.settings import Flag


@dataclass(frozen=True, kw_only=True)
class _Init(InventoryChoice, Replacing):
    folder: Annotated[str, Flag("folder", metavar="DIR")]
    """The folder to write."""
    size: SizeName
    """The size of the model: `tiny` has 1 million parameters and `mini` 5 million; the others match ByT5's sizes."""
    no_weights: bool = False
    """Write only the tokenizer and the config. This does not need torch."""
    seed: Annotated[int, Flag(metavar="SEED")] = 0
    """The random seed for the weights."""


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the command's flags."""
    add_flags(parser, _Init)


def run(args: Namespace) -> None:
    """Writes the checkpoint."""
    from myt5_hf.codec.codec import load_codec, with_codes
    from myt5_hf.publishing.cards import replace_with_another_model

    settings = settings_from(args, _Init)
    folder = Path(settings.folder)
    if not settings.no_weights:
        require("torch")
    elif settings.force and any(folder.glob("*model*")):
        raise MyT5Error(f"{settings.folder} holds weights, which new settings might not fit; leave out --no-weights")
    codec = with_codes(load_codec(settings.byte_maps), settings.byte_maps)
    with replace_with_another_model(folder, settings.force) as staged:
        # This imports transformers, which takes seconds, so it comes after all refusals.
        from myt5_hf.model.creating import save_untrained, save_without_weights

        if settings.no_weights:
            save_without_weights(staged, settings.size, codec)
        else:
            save_untrained(staged, settings.size, codec, settings.seed)
    inventory = f"{codec.maps.name} ({codec.maps.fingerprint})"
    logger.info("Wrote %s: untrained, for the inventory %s", settings.folder, inventory)
