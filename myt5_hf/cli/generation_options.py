"""The options that `generate`, `infill`, `evaluate` and `export` share: how to generate, and for what."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, cast

from myt5_hf.cli import data_options
from myt5_hf.cli.options import add_hub, add_runtime, positive
from myt5_hf.files.records import RESULTS_FILE

if TYPE_CHECKING:
    from myt5_hf.decoding.settings import GenerationArguments
    from myt5_hf.model.checkpoint import Checkpoint


def add_generation(parser: ArgumentParser) -> None:
    """Adds the options for the search, the device and the Hub.

    Those that a checkpoint can set have None as their default, to tell whether they were given.
    """
    add = parser.add_argument
    add(
        "--max-new-tokens",
        type=positive,
        metavar="COUNT",
        help="maximum number of tokens per output (default: from the checkpoint)",
    )
    add(
        "--checkpoint-settings",
        action="store_true",
        help="use the beams and penalties in the model's generation config",
    )
    add(
        "--num-beams",
        type=positive,
        metavar="COUNT",
        help="number of beams for beam search (default: 1, which is greedy search)",
    )
    add("--sample", action="store_true", default=None, help="sample each token instead of taking the most likely one")
    add("--temperature", type=float, metavar="NUMBER", help="the temperature for sampling (default: 1)")
    add(
        "--top-p",
        type=float,
        metavar="NUMBER",
        help="sample from the likeliest tokens up to this total probability (default: 1)",
    )
    add("--top-k", type=int, metavar="COUNT", help="sample from only this many of the likeliest tokens (default: all)")
    add(
        "--repetition-penalty",
        type=float,
        metavar="NUMBER",
        help="penalise repeated tokens; note that a token is one byte",
    )
    add("--no-repeat-ngram-size", type=int, metavar="COUNT", help="never repeat a sequence of this many tokens (bytes)")
    add("--length-penalty", type=float, metavar="NUMBER", help="the length penalty for beam search")
    add("--min-new-tokens", type=int, metavar="COUNT", help="minimum number of tokens per output")
    add("--stop", action="append", metavar="TEXT", help="end an output after this text; may be repeated")
    add("--ban", action="append", metavar="TEXT", help="never generate this text; may be repeated")
    add(
        "--no-draft",
        action="store_true",
        help="do not speed up generation with drafts copied from the input; the output is the same",
    )
    add("--seed", type=int, default=0, help="the random seed for sampling (default: 0)")
    add(
        "--batch-size",
        type=positive,
        default=64,
        metavar="COUNT",
        help="maximum number of texts per batch (default: 64)",
    )
    add(
        "--chunk",
        type=positive,
        metavar="COUNT",
        help="split each text into pieces of at most COUNT tokens, and join their outputs",
    )
    add(
        "--input-limit",
        type=positive,
        metavar="COUNT",
        help="refuse an input with more tokens than this (default: 16384, or 4096 for an export)",
    )
    add("--unconstrained", action="store_true", help="allow unassigned codes and malformed UTF-8 in the output")
    add_runtime(parser)
    add_hub(parser)


def given_settings(args: Namespace) -> GenerationArguments:
    """The settings of `generate` that the options give."""
    from myt5_hf.decoding.settings import GenerationArguments

    given = {name: getattr(args, name, None) for name in GenerationArguments.__annotations__}
    # These options are not named as their settings are.
    given["do_sample"] = args.sample
    given["stop_strings"] = args.stop
    given["banned_words"] = args.ban
    given["constrained"] = not args.unconstrained
    given["draft"] = not args.no_draft
    if "num_return_sequences" not in args:  # the command takes one output, whatever the checkpoint says
        given["num_return_sequences"] = 1
    settings = {name: value for name, value in given.items() if value is not None}
    return cast(GenerationArguments, settings)


def input_preparer(args: Namespace, checkpoint: Checkpoint) -> Callable[..., Iterator[str]]:
    """A function `(path, *texts)` that yields the model's inputs, each with its prefix.

    They are the `texts`, or without any the contents of the file.
    """
    from myt5_hf.api.models import warn_of_untrained_prefix
    from myt5_hf.data.prefixes import TrainedPrefixes
    from myt5_hf.data.text_lists import read_model_inputs

    prefixes = TrainedPrefixes.of(checkpoint.record, checkpoint.json(RESULTS_FILE))
    with_prefix = prefixes.for_texts(args.target_language)
    if args.target_language:
        warn_of_untrained_prefix(prefixes, with_prefix(""))
    task = args.task or checkpoint.record.get("finetuning", {}).get("task", "pairs")

    def _inputs(path: str, *texts: str) -> Iterator[str]:
        if texts:
            return map(with_prefix, texts)
        return map(with_prefix, read_model_inputs(task, path, data_options.data_options(args)))

    return _inputs
