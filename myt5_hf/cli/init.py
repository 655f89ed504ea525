"""Write an untrained checkpoint folder."""

import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from myt5_hf.cli import options
from myt5_hf.errors import MyT5Error, require


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="where to write it")
    parser.add_argument("--size", choices=options.SIZES, required=True, help="its shape; all but tiny are ByT5's")
    options.add_byte_maps(parser)
    parser.add_argument("--no-weights", action="store_true", help="only the tokenizer and settings; needs no torch")
    parser.add_argument("--seed", type=int, default=0, help="of the weights (default: 0)")
    options.add_force(parser)


def run(args: Namespace) -> None:
    from myt5_hf.codec.codec import load_codec, with_codes
    from myt5_hf.publishing.cards import replace_with_another_model

    if not args.no_weights:
        require("torch")
    elif args.force and any(Path(args.folder).glob("*model*")):
        raise MyT5Error(f"{args.folder} holds weights, which new settings might not fit; leave out --no-weights")
    codec = with_codes(load_codec(args.byte_maps), args.byte_maps)
    with replace_with_another_model(Path(args.folder), args.force) as folder:
        if args.no_weights:
            from myt5_hf.model.creating import save_without_weights

            save_without_weights(folder, args.size, codec)
        else:
            from myt5_hf.model.creating import save_untrained

            save_untrained(folder, args.size, codec, args.seed)
    print(
        f"Wrote {args.folder}: untrained, for the inventory {codec.maps.name} ({codec.maps.fingerprint})",
        file=sys.stderr,
    )
