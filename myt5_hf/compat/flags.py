"""The functions by which earlier releases added flags to a parser, and read them.

Their flags come from the settings classes too, but keep their defaults and their old names in the namespace.
"""

from __future__ import annotations

import json
from argparse import Action, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import MISSING
from pathlib import Path
from typing import TYPE_CHECKING, Any

from myt5_hf.cli.encode import LineFiles
from myt5_hf.cli.flags import add_flags, given
from myt5_hf.cli.options import add_list_settings
from myt5_hf.cli.printing import Printing
from myt5_hf.compat.arguments import DataArguments
from myt5_hf.data.options import DataOptions, ModelInputs, TaskReading
from myt5_hf.data.tasks import METRIC_OF_TASK
from myt5_hf.decoding.settings import GenerationSettings
from myt5_hf.files.table import InputColumns, TableSettings
from myt5_hf.files.text import LineBlock
from myt5_hf.jobs.measuring import Scoring
from myt5_hf.jobs.shared import Generating, HubSettings, ParallelReading, Replacing, Runtime, WithRecipe
from myt5_hf.jobs.training import Adapt, CorpusChoices, FromRecipe, Pretrain, PretrainingRun, Training
from myt5_hf.model import sizes
from myt5_hf.settings import declared

if TYPE_CHECKING:
    from myt5_hf.model.checkpoint import Checkpoint
    from myt5_hf.pretraining.recipe import PretrainingRecipe

TASKS = tuple(METRIC_OF_TASK)
SIZES = tuple(sizes.SIZES)
FORMATS = ("ids", "hex")
_OLD_NAMES = {"settings": "set", "do_sample": "sample", "stop_strings": "stop", "banned_words": "ban"}


def _add(parser: ArgumentParser, kind: type, *only: str, but: Iterable[str] = (), **defaults: object) -> None:
    skipped = [*but, *(field.name for field in declared(kind) if only and field.name not in only)]
    known = len(parser._actions)
    add_flags(parser, kind, without=skipped)
    usual = {field.name: field.default for field in declared(kind) if field.default is not MISSING}
    for action in parser._actions[known:]:
        default = (usual | defaults).get(action.dest)
        action.default = list(default) if isinstance(default, tuple) else default
        action.dest = _OLD_NAMES.get(action.dest, action.dest)


def _adder(kind: type, *only: str, **defaults: object) -> Callable[[ArgumentParser], None]:
    return lambda parser: _add(parser, kind, *only, but=(), **defaults)


def _with_new_names(args: Namespace) -> Namespace:
    renamed = {new: getattr(args, old) for new, old in _OLD_NAMES.items() if old in args}
    return Namespace(**vars(args) | renamed)


add_byte_maps = _adder(CorpusChoices, "byte_maps")
add_normalise = _adder(CorpusChoices, "normalise")
add_encoding = _adder(TaskReading, "encoding")
add_quotes = _adder(TaskReading, "quotes")
add_languages = _adder(TaskReading, "languages")
add_task_data = _adder(TaskReading)
add_model_inputs = _adder(ModelInputs)
add_force = _adder(Replacing)
add_json = _adder(Printing)
add_hub = _adder(HubSettings)
add_pushing = _adder(Training, "push_to_hub", "private")
add_line_arguments = _adder(LineFiles, files=["-"])


def positive(text: str) -> int:
    """Parses a whole number above 0."""
    if not text.isdecimal() or not int(text):
        raise ArgumentTypeError(f"expected a whole number above 0, not {text!r}")
    return int(text)


def share(text: str) -> float:
    """Parses a number between 0 and 1."""
    if not 0 < float(text) < 1:
        raise ArgumentTypeError(f"expected a share between 0 and 1, such as 0.1, not {text!r}")
    return float(text)


def add_metric(parser: ArgumentParser, default: str = "the task's metric") -> None:
    """Adds `--metric`."""
    _add(parser, Scoring, "metric")


def add_flores(parser: ArgumentParser, required: bool = True, split: str = "devtest") -> None:
    """Adds the flags that name parallel text."""
    parser.add_argument("--flores", required=required, metavar="PATH")
    _add(parser, ParallelReading, but=["quotes"], split=split)


class _StoreResultFile(Action):
    def __call__(self, parser: ArgumentParser, namespace: Namespace, value: object, flag: str | None = None) -> None:
        namespace.output = namespace.result_file = value


def add_result(parser: ArgumentParser) -> None:
    """Adds the flags that print a result as JSON or save it."""
    add_json(parser)
    add_force(parser)
    parser.add_argument("-o", "--output", metavar="FILE", action=_StoreResultFile)


def add_runtime(parser: ArgumentParser, dtype: str | None = "auto") -> None:
    """Adds the flags that say where a model runs."""
    _add(parser, Runtime, but=[field.name for field in declared(HubSettings)], dtype=dtype, compile=None)


def add_overrides(parser: ArgumentParser, kind: str | None = None) -> None:
    """Adds `--set`, and `--list-settings` for a kind of recipe."""
    _add(parser, WithRecipe)
    if kind:
        add_list_settings(parser, kind)


def add_columns(parser: ArgumentParser, target: bool = True) -> None:
    """Adds the flags that say how to read a table."""
    _add(parser, TableSettings if target else InputColumns)


def add_generation(parser: ArgumentParser) -> None:
    """Adds the flags for the search, the device and the Hub."""
    later = ("draft", "constrained", "normalise", "prefix", "num_return_sequences", "word_scores")
    _add(parser, Generating, but=later, dtype="auto", batch_size=64)
    parser.add_argument("--no-draft", action="store_true")
    parser.add_argument("--unconstrained", action="store_true")


def add_data_arguments(parser: ArgumentParser) -> None:
    """Adds the flags that say what text is pretrained on."""
    _add(parser, FromRecipe, but=("recipe", "init_from"))
    add_json(parser)


def add_recipe_arguments(parser: ArgumentParser) -> None:
    """Adds the flags that `recipe_of` reads."""
    _add(parser, FromRecipe)
    add_json(parser)


def add_run_arguments(parser: ArgumentParser) -> None:
    """Adds the flags that say where a run is saved and how far it goes."""
    _add(parser, PretrainingRun, but=["output"])
    parser.add_argument("--output", dest="folder", type=Path, metavar="DIR")
    parser.add_argument("--dry-run", action="store_true")


def hub_arguments(args: Namespace) -> dict[str, Any]:
    """Collects the values of `add_hub`'s flags."""
    return {field.name: getattr(args, field.name, None) for field in declared(HubSettings)}


def data_arguments(args: Namespace) -> dict[str, Any]:
    """Returns the flags for reading data as arguments of a function."""
    return {name: getattr(args, name) for name in DataArguments.__annotations__ if name in args}


def data_options(args: Namespace) -> DataOptions:
    """Returns those flags as the options that the readers take."""
    return DataOptions(**given(args, DataOptions))


def overrides(args: Namespace, settings: Mapping[str, object]) -> list[str]:
    """Lists the changes to a recipe: those of `--set`, then the `settings` that have a value."""
    chosen = {key: value for key, value in settings.items() if value is not None}
    return [*args.set, *(f"{key}={json.dumps(v) if isinstance(v, list) else v}" for key, v in chosen.items())]


def given_settings(args: Namespace) -> dict[str, Any]:
    """The settings of `generate` that the flags give."""
    switches = {"constrained": not args.unconstrained, "draft": not args.no_draft}
    single = {} if "num_return_sequences" in args else {"num_return_sequences": 1}
    return given(_with_new_names(args), GenerationSettings) | switches | single


def recipe_of(args: Namespace) -> PretrainingRecipe:
    """Loads the pretraining recipe, with the changes that the flags ask for."""
    from myt5_hf.api.training import pretraining_recipe

    kind = Adapt if "parent" in args else Pretrain
    flags = Namespace(**vars(_with_new_names(args)) | {"model": getattr(args, "parent", None), "output": ""})
    with pretraining_recipe(kind(**given(flags, kind))) as recipe:
        return recipe


def convert_lines(args: Namespace, convert: Callable[[LineBlock], Iterable[bytes | bytearray]]) -> None:
    """Writes what `convert` makes of each block of the files' lines."""
    LineFiles(**given(args, LineFiles)).convert(convert)


def check_model(args: Namespace) -> Checkpoint:
    """Opens the checkpoint `args.model`."""
    from myt5_hf.api.models import open_checkpoint

    return open_checkpoint(args.model, hub_arguments(args))


def input_preparer(args: Namespace, checkpoint: Checkpoint) -> Callable[..., Iterator[str]]:
    """A function `(path, *texts)` that yields the texts, or else the file's inputs, each with its prefix."""
    from myt5_hf.api.generating import inputs_in
    from myt5_hf.decoding.input_prefixes import language_prefixer

    prefixed = language_prefixer(checkpoint, args.target_language)
    reading = ModelInputs(**given(args, ModelInputs))
    return lambda path, *texts: map(prefixed, texts or inputs_in(path, checkpoint, reading))


def prepare_push(args: Namespace) -> Callable[[], None]:
    """Checks the access to the Hub now, and returns a function that pushes the trained model if the flags ask."""
    from myt5_hf.api.training import pushing_afterwards

    settings = Training(output=args.folder, push_to_hub=args.push_to_hub, private=args.private)
    pushing = pushing_afterwards(settings, getattr(args, "token", None))
    pushing.__enter__()

    def push() -> None:
        pushing.__exit__(None, None, None)

    return push
