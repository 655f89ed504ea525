"""The settings of `finetune`, `pretrain`, `adapt` and `prepare`."""

from argparse import ArgumentTypeError
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields
from typing import TYPE_CHECKING, Annotated, ClassVar

from myt5_hf.codec.unicode_form import Normalising
from myt5_hf.data.options import Corrupting, LanguageChoice, SkippingBadRecords, TaskReading, TextReading
from myt5_hf.data.tasks import TaskName
from myt5_hf.files.streams import PathLike
from myt5_hf.finetuning.choices import FinetuningChoices
from myt5_hf.jobs.shared import Folder, FromHub, InventoryChoice, WithRecipe, Workers
from myt5_hf.settings import Count, Flag

if TYPE_CHECKING:
    from myt5_hf.data.in_memory import Corpus, TaskData
    from myt5_hf.files.recipes import RecipeSource


@dataclass(frozen=True, kw_only=True)
class Training:
    """What every kind of training has."""

    output: Folder
    """The folder for the model and its checkpoints."""
    resume: bool = False
    """Resume from the last checkpoint, if there is one. In fine-tuning, a greater length extends the run."""
    device: str | None = None
    """The device to train on, such as `cpu`, `cuda` or `mps`. By default it is the GPU if there is one, but on a Mac
    the CPU for a tiny or mini model."""
    push_to_hub: Annotated[str | None, Flag(metavar="REPO", nargs="?", const="")] = None
    """Upload the trained model to this Hub repository. Without a name, the output folder's is taken.

    In Python, that is an empty name.
    """
    private: bool = False
    """Create that repository as private."""


@dataclass(frozen=True)
class Finetune(Training, FinetuningChoices, TaskReading, Corrupting, WithRecipe, FromHub):
    """The settings of `finetune`."""

    RECIPE_KEYS: ClassVar[Mapping[str, str]] = {
        **{field.name: field.name for field in fields(FinetuningChoices)},
        **{name: name for name in ("task", "language_prefix", "languages")},
        "max_steps": "steps",
        "device": "run.device",
    }

    model: Annotated[PathLike, Flag(metavar="MODEL")]
    """The model to fine-tune: the folder or Hub name of a MyT5, ByT5, mT5 or T5 checkpoint, or of an adapter."""
    data: Annotated["TaskData", Flag(metavar="PATH")]
    """The data: a file, a pattern such as `data/{language}/{split}.jsonl`, a folder or a Hub dataset.

    It may also be pairs or dicts in a list, a `Dataset` or a `DataFrame`; or a dict of those by split, by language, or
    by split and then language. With `corrupt`, texts take the place of pairs.
    """
    _: KW_ONLY
    task: TaskName | None = None
    """The task. By default it is the recipe's, or else `pairs`, which is for your own inputs and targets."""
    recipe: Annotated["RecipeSource | None", Flag(metavar="RECIPE")] = None
    """The training settings: a name such as `tiny`, `mini` or `pronunciation`, or a YAML file. By default they are
    those that the model names, or else the paper's for the task.

    It may also be a dict.
    """
    max_steps: Count | None = None
    """Train for this many steps. By default the recipe decides."""
    language_prefix: bool | None = None
    """Start each input with its language, as in `kor: `. By default the recipe decides."""
    lora: bool = False
    """Train and save only a LoRA adapter, with gradient checkpointing on."""


@dataclass(frozen=True, kw_only=True)
class CorpusChoices(TextReading, LanguageChoice, SkippingBadRecords, InventoryChoice, Normalising, WithRecipe):
    """What text is pretrained on, and how it is encoded."""

    RECIPE_KEYS: ClassVar[Mapping[str, str]] = {
        **{name: name for name in ("byte_maps", "init_from")},
        **{name: f"data.{name}" for name in ("languages", "normalise", "encoding", "quotes", "skip_bad_records")},
        "input_column": "data.text_field",
        "device": "run.device",
    }

    encoding: Annotated[str | None, Flag("--encoding", "--charset")] = None
    """The character encoding of the files, if it is not UTF-8 or UTF-16. For the model's encoding, see `byt5`."""
    byt5: bool = False
    """Use plain UTF-8 bytes instead of MYTE, for the ByT5 baseline."""


@dataclass(frozen=True)
class FromRecipe(CorpusChoices):
    """A pretraining recipe, and its corpus."""

    recipe: Annotated["RecipeSource", Flag(metavar="RECIPE")]
    """The training settings: `tiny`, `mini`, `small`, `base`, `large`, `debug` or a YAML file.

    It may also be a dict of what such a file holds.
    """
    data: Annotated["Corpus | None", Flag(metavar="PATH")] = None
    """The corpus: a file, a pattern such as `text/{language}/*.txt`, or a folder. By default the recipe's dataset is
    streamed.

    It may also be texts in a list or a `Dataset`, or a dict of those by language.
    """
    _: KW_ONLY
    init_from: Annotated[PathLike | None, Flag(metavar="MODEL")] = None
    """Start from this checkpoint's weights, and by default use its inventory."""


@dataclass(frozen=True, kw_only=True)
class PretrainingRun(Training):
    """What `pretrain` and `adapt` share."""

    max_steps: Count | None = None
    """Stop after this many steps, without changing the recipe's learning rate schedule."""


@dataclass(frozen=True)
class Pretrain(FromRecipe, PretrainingRun):
    """The settings of `pretrain`."""


@dataclass(frozen=True)
class Adapt(PretrainingRun, CorpusChoices):
    """The settings of `adapt`."""

    model: Annotated[PathLike, Flag("model", metavar="MODEL")]
    """The model to adapt, called the parent: a folder or Hub name."""
    data: Annotated["Corpus | None", Flag(metavar="PATH")] = None
    """The corpus, as for `pretrain`."""
    _: KW_ONLY
    recipe: Annotated["RecipeSource | None", Flag(metavar="RECIPE")] = None
    """A recipe, as for `pretrain`. By default it is the one for the parent's size."""


def _parse_part(text: str) -> tuple[int, int]:
    number, _, count = text.partition("/")
    if not (number.isdecimal() and count.isdecimal() and 1 <= int(number) <= int(count)):
        raise ArgumentTypeError(f"expected PART/TOTAL with PART from 1 to TOTAL, such as 2/8, not {text!r}")
    return int(number), int(count)


@dataclass(frozen=True, kw_only=True)
class Prepare(FromRecipe, Workers):
    """The settings of `prepare`."""

    output: Folder
    """The folder to write: a new one, or an unfinished one to resume."""
    everything: Annotated[bool, Flag("--all")] = False
    """Encode all the text, not only as much as the recipe will use."""
    part: Annotated[tuple[int, int] | None, Flag(metavar="PART/TOTAL", type=_parse_part)] = None
    """Encode only this machine's part of the corpus, such as 2/8 for the second of eight.

    In Python that is `(2, 8)`.
    """
