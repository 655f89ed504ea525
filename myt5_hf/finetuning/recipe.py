"""The settings of a fine-tuning run. Defaults are the paper's."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt

from myt5_hf.data.tasks import METRIC_OF_TASK, TaskName
from myt5_hf.errors import MyT5Error
from myt5_hf.files.recipes import Override, RecipeSource, Settings, given_settings, load_recipe
from myt5_hf.files.records import Record
from myt5_hf.finetuning.choices import FinetuningChoices
from myt5_hf.optimising.memory_settings import keep_users_choices
from myt5_hf.optimising.schedules import OptimiserSettings
from myt5_hf.resources import resource_path

# The settings that give a run's length, and their flags.
_LENGTHS = {"steps": "--max-steps", "epochs": "--epochs", "minutes": "--minutes"}


@dataclass(frozen=True)
class RunSettings(Settings):
    """How the run is carried out. These may change on resuming."""

    micro_batch_size: PositiveInt = 16
    """The maximum number of examples per forward pass and process. Gradients accumulate up to `batch_size`."""
    precision: Literal["auto", "fastest", "fp32", "bf16", "fp16"] = "auto"
    """`auto` is bf16 on a GPU that has it, and otherwise fp32 or what an Accelerate config says.

    `fastest` is also bf16 on a CPU that has it.
    """
    gradient_checkpointing: bool = False
    """Save memory by computing activations again."""
    log_every_steps: PositiveInt = 50
    """How often the training loss is logged, and shown beside the progress bar."""
    validate_every_steps: PositiveInt = 500
    """How often the model is validated and a checkpoint is saved."""
    trackers: list[str] = field(default_factory=list)
    """Trackers that also get the logs, such as `[tensorboard]`."""
    min_validations: PositiveInt | None = None
    """The minimum number of validations in a run. None is 10 or more with `epochs`, `patience` or averaging."""
    automatic: list[Literal["micro_batch_size", "gradient_checkpointing"]] = field(
        default_factory=lambda: ["micro_batch_size", "gradient_checkpointing"]
    )
    """The settings that are changed if the memory is too small for them. Those that you set yourself are kept."""
    memory_gb: PositiveFloat | None = None
    """The memory of one device to plan for. None uses the free memory."""
    device: str | None = None
    """The device to train on, such as `cpu` or `cuda`. None takes a GPU, but on a Mac not for a tiny or mini model."""
    compile: bool = False
    """Compile the model's blocks with `torch.compile`."""


@dataclass(frozen=True)
class LoraSettings(Settings):
    """The adapter that `--lora` trains."""

    rank: PositiveInt = 16
    """The rank of each adapter's two matrices."""
    alpha: PositiveInt = 16
    """An adapter's output is scaled by `alpha / rank`."""
    modules: list[str] = field(default_factory=lambda: ["q", "k", "v", "o", "wi_0", "wi_1", "wo", "wi"])
    """The linear layers that get an adapter. `wi` is the original T5's."""


@dataclass(frozen=True)
class FinetuningRecipe(Settings, FinetuningChoices):
    """All the settings of a fine-tuning run."""

    task: TaskName
    """The task, which decides how the data is read, and the default metric."""
    steps: PositiveInt | None = None
    """The number of updates in the whole run. Give this, `epochs` or `minutes`."""
    batch_size: PositiveInt = 64
    """The number of examples per update, summed over all processes."""
    seed: NonNegativeInt = 0
    """The random seed for the order of the examples and for dropout."""
    dropout: Annotated[float, Field(ge=0, lt=1)] = 0.1
    """The share of activations dropped in training."""
    languages: list[str] | None = None
    """The languages to train on. None uses all that the data has."""
    max_input_tokens: Annotated[int, Field(ge=2)] = 1024
    """The maximum input length. Longer inputs are truncated and counted."""
    max_target_tokens: Annotated[int, Field(ge=2)] = 512
    """The maximum target length. Longer targets are truncated and counted."""
    target_language_prefix: bool = True
    """For translation: start each input with `translate to <language>: `."""
    validation_examples: PositiveInt = 200
    """How many of each language's validation examples are scored."""
    optimiser: OptimiserSettings = field(default_factory=OptimiserSettings)
    run: RunSettings = field(default_factory=RunSettings)
    lora: LoraSettings | None = None
    """Trains and saves only an adapter. The learning rate is then absolute, not relative to each tensor's size."""
    language_prefix: bool = False
    """For any task: start each input with its example's language, as in `kor: `."""
    label_smoothing: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """The share of each target token's probability that training spreads over the vocabulary."""
    average_checkpoints: PositiveInt = 1
    """Save the mean of this many checkpoints' weights, if it validates at least as well as the best one."""
    average_of: Literal["last", "best"] = "last"
    """Which checkpoints are averaged."""
    piece_tokens: Annotated[int, Field(ge=16)] = 96
    """With `--corrupt`: longer lines are cut into pieces, whose inputs have at most this many tokens."""

    def __post_init__(self) -> None:
        lengths = [name for name in _LENGTHS if getattr(self, name) is not None]
        if not lengths:
            raise ValueError("steps or epochs is required, or minutes")
        if len(lengths) > 1:
            first, second, *_ = lengths
            raise ValueError(
                f"give {first} or {second}, not both; to drop the {first} of a base recipe, write `{first}: null`"
            )
        if self.average_of != "last" and not self.averages:
            raise ValueError("average_of has no effect unless average_checkpoints is 2 or more")

    @property
    def total_steps(self) -> int:
        """The run's steps. A `Plan` must first have turned any epochs or minutes into steps."""
        assert self.steps is not None
        return self.steps

    @property
    def metric_name(self) -> str:
        """The metric that was chosen, or else the task's own."""
        return self.metric or METRIC_OF_TASK[self.task]

    @property
    def averages(self) -> bool:
        """Whether the run ends by trying an average of checkpoints."""
        return self.average_checkpoints > 1

    @property
    def adds_prefix(self) -> bool:
        """Whether inputs start with their language, or in translation with their target language."""
        return self.language_prefix or (self.task == "translation" and self.target_language_prefix)


def load_finetuning_recipe(
    name_or_path: RecipeSource,
    overrides: Sequence[Override] = (),
) -> FinetuningRecipe:
    """Reads a shipped recipe, a YAML file or a dict, and applies the overrides."""
    shipped = _shipped_recipes()
    recipe = load_recipe(FinetuningRecipe, name_or_path, shipped, [*_implied_by(overrides), *overrides])
    return keep_users_choices(recipe, given_settings(name_or_path, shipped, overrides))


def default_recipe(task: str, record: Record) -> RecipeSource:
    """The recipe that a checkpoint's record names, or else the paper's for the task."""
    name = record.get("finetuning_recipe")
    if name is None:
        return task
    # A checkpoint may come from anyone, so it cannot name a file.
    shipped = {file.stem: file for file in _shipped_recipes().glob("*.yaml")}
    if not isinstance(name, str) or name not in shipped:
        raise MyT5Error(f"the checkpoint names the recipe {name!r}, which this version lacks; pass --recipe")
    if "finetuning" in record:  # its text stays as it was in its last training
        return {"base": shipped[name], "spelled": None, "normalise": None}
    return shipped[name]


def _shipped_recipes() -> Path:
    return resource_path("training/recipes/finetuning")


def _implied_by(overrides: Sequence[Override]) -> list[Override]:
    """Lists the changes without which the recipe would contradict these overrides."""
    given = set()
    for override in overrides:
        key, value = override.partition("=")[::2] if isinstance(override, str) else override
        if value not in (None, "", "null", "~"):
            given.add(key)
    flags = sorted(flag for name, flag in _LENGTHS.items() if name in given)
    if len(flags) > 1:
        raise MyT5Error(f"give the run's length as {flags[0]} or as {flags[1]}, not both")
    implied: list[Override] = []
    if flags:
        implied += [(name, None) for name in _LENGTHS if name not in given]
    if "run.validate_every_steps" in given:
        implied.append(("run.min_validations", 1))
    return implied
