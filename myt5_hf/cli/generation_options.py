"""The options that say how to generate, and what to generate for."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, cast

from myt5_hf.cli import data_options
from myt5_hf.cli.models import check_model
from myt5_hf.cli.options import add_hub, add_runtime, positive
from myt5_hf.files.records import RESULTS_FILE

if TYPE_CHECKING:
    from myt5_hf.decoding.settings import GenerationArguments
    from myt5_hf.model.checkpoint import Checkpoint


def add_generation(parser: ArgumentParser) -> None:
    parser.add_argument("--max-new-tokens", type=positive, metavar="N", help="(default: as the checkpoint says)")
    parser.add_argument("--checkpoint-settings", action="store_true", help="take beams and penalties from the model")
    parser.add_argument("--num-beams", type=positive, metavar="N", help="(default: 1, greedy search)")
    parser.add_argument("--sample", action="store_true", default=None, help="draw each token at random")
    parser.add_argument("--temperature", type=float, metavar="X", help="for sampling (default: 1)")
    parser.add_argument("--top-p", type=float, metavar="X", help="for sampling (default: 1)")
    parser.add_argument("--top-k", type=int, metavar="N", help="for sampling (default: all)")
    parser.add_argument("--repetition-penalty", type=float, metavar="X", help="on tokens, which are bytes")
    parser.add_argument("--no-repeat-ngram-size", type=int, metavar="N", help="in tokens")
    parser.add_argument("--length-penalty", type=float, metavar="X", help="for beams")
    parser.add_argument("--min-new-tokens", type=int, metavar="N", help="no eos before so many")
    parser.add_argument("--stop", action="append", metavar="TEXT", help="end an output with this; may be repeated")
    parser.add_argument("--ban", action="append", metavar="TEXT", help="never write this; may be repeated")
    parser.add_argument("--no-draft", action="store_true", help="do not guess from the input; the output is the same")
    parser.add_argument("--seed", type=int, default=0, help="for sampling (default: 0)")
    parser.add_argument("--batch-size", type=positive, default=64, metavar="N", help="texts at once (default: 64)")
    parser.add_argument("--unconstrained", action="store_true", help="allow unassigned codes and malformed UTF-8")
    add_runtime(parser)
    add_hub(parser)


def load_for_inference(args: Namespace, checkpoint: "Checkpoint | None" = None) -> tuple[Any, Any]:
    """An export is taken only if the caller has opened it, and so knows what it is."""
    from myt5_hf.api.models import load_ready

    checkpoint = checkpoint or check_model(args).require_torch_weights("this command")
    return load_ready(checkpoint, args.device, args.dtype, args.compile)


def given_settings(args: Namespace) -> "GenerationArguments":
    from myt5_hf.decoding.settings import GenerationArguments

    given = {name: getattr(args, name, None) for name in GenerationArguments.__annotations__}
    given |= {"do_sample": args.sample, "stop_strings": args.stop, "banned_words": args.ban}
    given |= {"constrained": not args.unconstrained, "draft": not args.no_draft}
    given |= {} if "num_return_sequences" in args else {"num_return_sequences": 1}
    return cast(GenerationArguments, {name: value for name, value in given.items() if value is not None})


def generation_settings(args: Namespace, model: Any) -> dict[str, Any]:
    from myt5_hf.api.models import seeded_settings

    return seeded_settings(model, given_settings(args), args.seed, args.checkpoint_settings)


def input_preparer(args: Namespace, checkpoint: "Checkpoint") -> Callable[..., Iterator[str]]:
    """What turns a file, or else the given texts, into the model's inputs."""
    from myt5_hf.data.one_side import read_model_inputs
    from myt5_hf.data.prefixes import TrainedPrefixes

    prefixed = TrainedPrefixes.of(checkpoint.record, checkpoint.json(RESULTS_FILE)).for_texts(args.target_language)
    task = args.task or checkpoint.record.get("finetuning", {}).get("task", "pairs")
    return lambda path, *texts: map(prefixed, texts or read_model_inputs(task, path, data_options.data_options(args)))
