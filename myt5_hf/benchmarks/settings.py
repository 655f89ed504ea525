"""The settings of each benchmark. They are apart from the benchmarks, which import torch."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, Literal

from myt5_hf.data.options import LanguageChoice
from myt5_hf.data.tasks import PAPER_TASKS, PaperTaskName
from myt5_hf.errors import MyT5Error
from myt5_hf.files.recipes import Settings
from myt5_hf.files.table import FileSettings, TableSettings
from myt5_hf.jobs.shared import DeviceChoice, InventoryChoice, ParallelReading
from myt5_hf.model.sizes import SizeName
from myt5_hf.settings import NO_FLAG, Count, Flag, Rule, comma_separated

# The contenders that run an export, each with its number type.
EXPORTS = {"ctranslate2-fp32": "fp32", "ctranslate2-int8": "int8"}
CONTENDERS = ("obvious", "layers", "ours", "drafts", *EXPORTS)
# These are timed only if they are asked for. Each is `ours` or `drafts`, and may change only marks.
RESTRICTED = {"restricted": "ours", "restricted-drafts": "drafts"}

Task = PaperTaskName
Mode = Literal["forward", "generate"]
_Model = Annotated[str, Flag(metavar="MODEL")]
_Path = Annotated[str, Flag(metavar="PATH")]


@dataclass(frozen=True, kw_only=True)
class TimedText(ParallelReading):
    """For a benchmark on parallel text."""

    flores: _Path
    """The parallel text: the folder or tar.gz of FLORES, or other parallel files."""


@dataclass(frozen=True, kw_only=True)
class TokenizerBenchmark(TimedText, InventoryChoice):
    """The settings of `bench tokenizer`."""

    rounds: Count = 5
    """How many times to measure. The median is reported."""


@dataclass(frozen=True, kw_only=True)
class PipelineBenchmark(LanguageChoice, FileSettings, InventoryChoice):
    """The settings of `bench pipeline`."""

    data: _Path
    """The text to read, as for `myt5 pretrain`."""


@dataclass(frozen=True, kw_only=True)
class FinetuningBenchmark(LanguageChoice, TableSettings):
    """The settings of `bench finetune`."""

    data: _Path
    """The pairs of input and target to train on, as for `myt5 finetune`."""
    steps: Count = 16
    """The training steps per trainer and round."""
    rounds: Count = 3
    """How many times to measure. The median is reported."""
    precisions: Annotated[Sequence[str], Flag(type=comma_separated)] = ("fp32", "bf16")
    """The precisions to measure."""


@dataclass(frozen=True)
class GenerateBenchmark(InventoryChoice, DeviceChoice):
    """The settings of `bench generate`."""

    size: SizeName = "small"
    """The size of the model."""
    contenders: Annotated[Sequence[str], Flag(metavar="NAMES", type=comma_separated)] = CONTENDERS
    """The implementations to compare, of which the first is the baseline. By default all are, but for
    `restricted` and `restricted-drafts`."""
    sentences: Count = 16
    """How many sentences to time one at a time."""
    batches: Annotated[int, Rule("a number from 0 to 100", range(101).__contains__, is_syntax=True)] = 3
    """How many batches to time."""
    batch_size: Count = 16
    """The sentences in a batch."""
    num_beams: Count = 1
    """Time beam search with so many beams. 1 is greedy search."""

    def __post_init__(self) -> None:
        if not self.contenders or set(self.contenders) - {*CONTENDERS, *RESTRICTED}:
            given = ", ".join(self.contenders)
            raise MyT5Error(f"the contenders are {', '.join([*CONTENDERS, *RESTRICTED])}, not {given}")
        if len(set(self.contenders)) < len(self.contenders):
            raise MyT5Error(f"a contender is named twice in {', '.join(self.contenders)}")
        if self.num_beams > 1 and "drafts" in self.contenders:
            raise MyT5Error("beam search has no drafts; leave that contender out")
        if self.num_beams > 1 and RESTRICTED.keys() & self.contenders:
            raise MyT5Error("a restriction is timed only in greedy search, whose outputs can be forced")


@dataclass(frozen=True)
class InferenceRecipe(Settings, DeviceChoice):
    """What `bench inference` times, on which text, and how. Most of these settings have a flag too."""

    random_weights: bool = False
    """Time one model with random weights, with UTF-8 and each inventory, instead of two checkpoints."""
    size: SizeName = "small"
    """The size of the random model."""
    byte_maps: Annotated[list[str], Flag(metavar="INVENTORY")] = field(default_factory=lambda: ["bundled"])
    """The inventories to time it with."""
    model: _Model | None = None
    """The MyT5 checkpoint to time."""
    baseline: _Model | None = None
    """The ByT5 checkpoint to compare it with."""
    flores: _Path | None = None
    """The parallel text to time: FLORES or other parallel files."""
    languages: Annotated[list[str] | None, Flag(type=comma_separated)] = None
    """The languages of the parallel text to time. By default all are."""
    encoder_input: Annotated[Literal["space", "sentence"], NO_FLAG] = "space"
    """What the encoder reads for a FLORES sentence: one space, as in the paper, or the sentence."""
    tasks_data: Annotated[str | None, Flag(metavar="DIR")] = None
    """Also time the tasks in this folder, which has XTREME-UP's layout."""
    tasks: Annotated[list[Task], NO_FLAG] = field(default_factory=lambda: list(PAPER_TASKS))
    """The tasks in `tasks_data` to time."""
    task_languages: Annotated[list[str] | None, NO_FLAG] = None
    """The languages of the tasks to time. None uses all."""
    modes: Annotated[list[Mode], Flag(type=comma_separated)] = field(default_factory=lambda: ["forward", "generate"])
    """What to time: the teacher-forced pass, and generation forced to the reference's length."""
    sentences: Count = 16
    """The number of sentences per language."""
    batch_size: Count = 16
    """The most sentences in a batch."""
    repeats: Count = 3
    """How many times to measure. The median is reported."""
    dtype: Literal["auto", "fp32", "bf16", "fp16"] = "auto"
    """The data type to compute in. `auto` is bf16 where the hardware has it."""
    compile: bool = False
    """Compile the layers for the forward pass, and replay the decoder's step as a graph."""

    def __post_init__(self) -> None:
        if not self.random_weights and not (self.model and self.baseline):
            raise ValueError("give --model and --baseline, or --random-weights")
        if not self.flores and not self.tasks_data:
            raise ValueError("give --flores, --tasks-data or both")
        if not self.modes or (not self.flores and not self.tasks):
            raise ValueError("there is nothing to time, because the setting modes or tasks is empty")


@dataclass(frozen=True, kw_only=True)
class GpuBenchmark:
    """The settings of `bench gpu`."""

    device: str | None = None
    """The device to check. By default it is the GPU; `cpu` runs every part at the tiny size."""
    flores: _Path | None = None
    """Time inference on FLORES or other parallel text, instead of our own sentences."""
    compile: bool | None = None
    """Also time what needs `torch.compile`, and so a C compiler. By default that is done on CUDA."""
