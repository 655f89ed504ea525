"""Measure bits per English byte on parallel text."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from myt5_hf.cli import data_options, options
from myt5_hf.cli.printing import deliver
from myt5_hf.files.outputs import check_writable


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the command's flags."""
    parser.add_argument(
        "--model", required=True, metavar="MODEL", help="the MyT5 or ByT5 checkpoint to measure: a folder or Hub name"
    )
    options.add_flores(parser)
    data_options.add_quotes(parser)
    parser.add_argument(
        "--reference",
        metavar="LANGUAGE",
        help="divide the loss by the number of UTF-8 bytes in this language (default: English)",
    )
    parser.add_argument(
        "--unit",
        choices=("bits", "nats"),
        default="bits",
        help="the unit of the loss; the paper uses nats (default: bits)",
    )
    parser.add_argument("--limit", type=options.positive, metavar="COUNT", help="use only the first COUNT sentences")
    parser.add_argument(
        "--encoder-text",
        metavar="TEXT",
        help="the text that the encoder reads (default: a space, or nothing for a prefix LM)",
    )
    parser.add_argument(
        "--batch-size",
        type=options.positive,
        default=64,
        metavar="COUNT",
        help="maximum number of sentences per batch (default: 64)",
    )
    parser.add_argument(
        "--batch-tokens",
        type=options.positive,
        default=2048,
        metavar="COUNT",
        help="maximum number of tokens per batch (default: 2048)",
    )
    parser.add_argument(
        "--cache",
        type=Path,
        metavar="DIR",
        help="the folder in which finished languages are cached (default: under ~/.cache)",
    )
    parser.add_argument("--no-cache", action="store_true", help="do not read or write the cache of finished languages")
    options.add_normalise(parser)
    options.add_runtime(parser, dtype="fp32")
    options.add_hub(parser)
    options.add_result(parser)


def run(args: Namespace) -> None:
    """Measures the model, and prints each language's BPEB and their mean."""
    from myt5_hf.api.parallel_measures import bpeb

    check_writable(args.output, args.force)
    cache: Path | bool = not args.no_cache
    if cache and args.cache:
        cache = args.cache
    result = bpeb(
        args.model,
        args.flores,
        reference=args.reference,
        languages=args.languages,
        unit=args.unit,
        limit=args.limit,
        encoder_text=args.encoder_text,
        split=args.split,
        encoding=args.encoding,
        quotes=args.quotes,
        normalise=args.normalise,
        batch_size=args.batch_size,
        batch_tokens=args.batch_tokens,
        cache=cache,
        device=args.device,
        dtype=args.dtype,
        compile=args.compile,
        hub=options.hub_arguments(args),
    )
    rows = [
        {"language": language, "BPEB": figures.bpeb, "95% interval": figures.interval}
        for language, figures in result.languages.items()
    ]
    lines = [f"Mean {result.mean:.3f} {args.unit}; standard deviation across languages {result.spread:.3f}"]
    if result.spelled:
        lines.append("The text was spelled, because this checkpoint reads spelled text.")
    deliver(args, result, rows, *lines)
