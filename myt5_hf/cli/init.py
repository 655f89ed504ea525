"""Write an untrained checkpoint folder."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from myt5_hf.cli import options
from myt5_hf.diagnostics import logger
from myt5_hf.errors import MyT5Error, require


def add_arguments(parser: ArgumentParser) -> None:
    """Declares the arguments of `myt5 init`."""
    parser.add_argument("folder", metavar="DIR", help="the folder to write")
    parser.add_argument(
        "--size",
        choices=options.SIZES,
        required=True,
        help="the size of the model: tiny has 1 million parameters and mini 5 million; the others match ByT5's sizes",
    )
    options.add_byte_maps(parser)
    parser.add_argument(
        "--no-weights",
        action="store_true",
        help="write only the tokenizer and the config; this does not need torch",
    )
    parser.add_argument("--seed", type=int, default=0, help="the random seed for the weights (default: 0)")
    options.add_force(parser)


def run(args: Namespace) -> None:
    """Writes the checkpoint."""
    from myt5_hf.codec.codec import load_codec, with_codes
    from myt5_hf.publishing.cards import replace_with_another_model

    folder = Path(args.folder)
    if not args.no_weights:
        require("torch")
    elif args.force and any(folder.glob("*model*")):
        raise MyT5Error(f"{args.folder} holds weights, which new settings might not fit; leave out --no-weights")
    codec = with_codes(load_codec(args.byte_maps), args.byte_maps)
    with replace_with_another_model(folder, args.force) as staged:
        # This imports transformers, which takes seconds, so it comes after all refusals.
        from myt5_hf.model.creating import save_untrained, save_without_weights

        if args.no_weights:
            save_without_weights(staged, args.size, codec)
        else:
            save_untrained(staged, args.size, codec, args.seed)
    inventory = f"{codec.maps.name} ({codec.maps.fingerprint})"
    logger.info("Wrote %s: untrained, for the inventory %s", args.folder, inventory)
