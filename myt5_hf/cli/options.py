"""Options that several commands share."""

import json
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from typing import TYPE_CHECKING, Any, cast

from myt5_hf.cli.settings_help import ListSettings
from myt5_hf.codec.unicode_form import FORM_CHOICES
from myt5_hf.finetuning.task_names import METRIC_OF_TASK
from myt5_hf.model import sizes

if TYPE_CHECKING:
    from myt5_hf.api.arguments import DataArguments, HubArguments
    from myt5_hf.finetuning.data import DataOptions

TASKS, SIZES = tuple(METRIC_OF_TASK), tuple(sizes.SIZES)


def positive(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise ArgumentTypeError(f"expected a whole number above 0, not {text!r}")
    return int(text)


def share(text: str) -> float:
    if not 0 < float(text) < 1:
        raise ArgumentTypeError(f"expected a share between 0 and 1, such as 0.1, not {text!r}")
    return float(text)


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def add_byte_maps(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--byte-maps", metavar="F", help="a file, checkpoint folder, Hub name or myte-wide-v1 (default: bundled)"
    )


def add_encoding(parser: ArgumentParser) -> None:
    parser.add_argument("--encoding", help="of the input files, if not UTF-8 or UTF-16")


def add_normalise(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--normalise",
        type=str.lower,
        choices=FORM_CHOICES,
        help="convert text to this Unicode form as it is read (default: as the checkpoint says)",
    )


def add_force(parser: ArgumentParser) -> None:
    parser.add_argument("--force", action="store_true", help="replace existing output")


def add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def add_result(parser: ArgumentParser) -> None:
    add_json(parser)
    parser.add_argument("-o", "--output", metavar="F", help="save the result as JSON, for `myt5 report`")
    add_force(parser)


def add_languages(parser: ArgumentParser) -> None:
    parser.add_argument("--languages", type=names, metavar="A,B", help="only these")


def add_columns(parser: ArgumentParser, target: bool = True) -> None:
    kinds = "a name, a number from 1, or a language"
    parser.add_argument("--input-column", action="append", default=[], metavar="C", help=f"{kinds}; may be repeated")
    if target:
        parser.add_argument("--target-column", metavar="C", help=kinds)
        parser.add_argument("--tags", type=names, default=[], metavar="O,B-X", help="names for tags that are numbers")
    parser.add_argument("--header", action=BooleanOptionalAction, help="whether a table's first row names its columns")
    parser.add_argument("--config", metavar="NAME", help="a Hub data set's configuration, or a spreadsheet's sheet")
    add_encoding(parser)


def add_model_inputs(parser: ArgumentParser) -> None:
    parser.add_argument("--target-language", metavar="CODE", help="for a translation model trained with prefixes")
    parser.add_argument("--task", choices=TASKS, help="how to read the input file (default: the model's task)")
    add_columns(parser, target=False)


def add_task_data(parser: ArgumentParser) -> None:
    add_columns(parser)
    add_languages(parser)
    parser.add_argument("--target-language", metavar="CODE", help="the data's language, if its name does not say")
    parser.add_argument("--skip-bad-records", action="store_true", help="count them instead of stopping")
    parser.add_argument("--validation-share", type=share, metavar="X", help="of the training data, to hold out")


def data_arguments(args: Namespace) -> "DataArguments":
    from myt5_hf.api.arguments import DataArguments

    return cast(DataArguments, {name: getattr(args, name) for name in DataArguments.__annotations__ if name in args})


def data_options(args: Namespace) -> "DataOptions":
    from myt5_hf.api import arguments

    return arguments.data_options(data_arguments(args), getattr(args, "token", None))


def hub_arguments(args: Namespace) -> "HubArguments":
    given = vars(args)
    return {"revision": given.get("revision"), "token": given.get("token"), "cache_dir": given.get("cache_dir")}


def add_flores(parser: ArgumentParser, required: bool = True, split: str = "devtest") -> None:
    parser.add_argument(
        "--flores", required=required, metavar="PATH", help="its folder or tar.gz, or any parallel files"
    )
    parser.add_argument("--split", default=split, help="of the parallel text (default: %(default)s)")
    add_languages(parser)
    add_encoding(parser)


def add_overrides(parser: ArgumentParser, kind: str | None = None) -> None:
    """`kind` is one of `settings_help.RECIPES`."""
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="override a recipe's setting")
    if kind:
        meaning = "list every setting with its meaning and default"
        parser.add_argument("--list-settings", action=ListSettings, const=kind, nargs=0, help=meaning)


def overrides(args: Namespace, settings: dict[str, Any]) -> list[str]:
    """`--set`, then the settings that have flags of their own and were given."""
    given = {key: value for key, value in settings.items() if value is not None}
    return args.set + [f"{key}={json.dumps(v) if isinstance(v, list) else v}" for key, v in given.items()]


def add_hub(parser: ArgumentParser) -> None:
    parser.add_argument("--revision", help="a branch, tag or commit on the Hub")
    parser.add_argument("--token", help="(default: HF_TOKEN or the stored login)")
    parser.add_argument("--cache-dir", metavar="DIR", help="(default: Hugging Face's cache)")


def add_pushing(parser: ArgumentParser) -> None:
    parser.add_argument("--push-to-hub", nargs="?", const="", metavar="REPO", help="(default: the output's name)")
    parser.add_argument("--private", action="store_true", help="create the repository as private")


def add_runtime(parser: ArgumentParser, dtype: str | None = "auto") -> None:
    parser.add_argument("--device", help="(default: the GPU if there is one)")
    parser.add_argument(
        "--dtype", choices=("auto", "fp32", "bf16", "fp16"), default=dtype, help="(default: %(default)s)"
    )
    parser.add_argument("--compile", action="store_true", default=None, help="use torch.compile")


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
