"""The settings of a pretraining run. Defaults are the paper's.

`PretrainingRecipe`, the last class, holds the sections. The docstring under each field is what
`--list-settings` prints.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from myt5_hf.codec.unicode_form import Form, FormChoice, form_of
from myt5_hf.compat.releases import EARLIER_DATA_SETTINGS
from myt5_hf.data.options import SkippingBadRecords
from myt5_hf.files.recipes import Override, RecipeSource, Settings, given_settings, load_recipe
from myt5_hf.files.table import FileSettings
from myt5_hf.model.sizes import SizeName
from myt5_hf.optimising.memory_settings import keep_users_choices
from myt5_hf.optimising.schedules import OptimiserSettings
from myt5_hf.resources import resource_path

Share = Annotated[float, Field(ge=0, le=1)]

NEWEST_FORMAT_VERSION = 2


@dataclass(frozen=True)
class ModelSettings(Settings):
    """The model's shape, and how it computes."""

    size: SizeName | None = "small"
    """The model's size. With `init_from` it is that checkpoint's size, or None if that has no name."""
    dropout: Share = 0.0
    """The share of activations dropped in training."""
    attention: Literal["sdpa", "eager"] = "sdpa"
    """How transformers computes attention."""


@dataclass(frozen=True)
class DatasetSettings(Settings):
    """A dataset that is streamed."""

    path: str
    """A dataset on the Hub, or a loader of `datasets`."""
    name: str | None = None
    """The configuration; here and in `data_files`, `{language}` stands for each language."""
    data_files: str | None = None
    """A pattern for its files."""
    split: str = "train"
    """The split to train on."""
    languages: list[str] | None = None
    """The languages that the dataset has."""
    revision: str | None = None
    """A branch, tag or commit on the Hub."""


@dataclass(frozen=True)
class DataSettings(Settings, FileSettings, SkippingBadRecords):
    """Where the text is, how it is read, and how its languages are mixed."""

    path: str | None = None
    """A folder of text by language, or one from `myt5 prepare`. It replaces `dataset`."""
    dataset: DatasetSettings | None = None
    languages: list[str] | None = None
    """The languages to train on. None uses all that `path` has, or all of `dataset.languages`."""
    sizes: dict[str, PositiveFloat] | None = None
    """Each language's size, in any one unit. None measures it, in `size_unit`."""
    sampling: Literal["power", "unimax"] = "power"
    """How languages are sampled: by a power of their size, or evenly up to a number of epochs."""
    sampling_exponent: NonNegativeFloat = 0.3
    """For `power`: 0 samples languages evenly, and 1 by their size."""
    unimax_epochs: PositiveFloat = 1.0
    """For `unimax`: how often a language may be read."""
    unimax_budget: PositiveFloat | None = None
    """How much the run reads, in the unit of `sizes`. None counts the run's tokens, which suits sizes in bytes."""
    text_field: str = "text"
    """The field of a record that holds its text."""
    shuffle_documents: PositiveInt = 1000
    """Each language is shuffled within blocks of this many documents, or of 1 MiB if that is fewer."""
    validation_documents: NonNegativeInt = 200
    """How many documents to hold out from the start of each language. At most a tenth is held out."""
    size_unit: Literal["bytes", "documents"] = "bytes"
    """The unit of `sizes`. The number of documents is estimated from the first megabyte of each language."""
    spelled_share: Share = 0.0
    """The share of training documents that are spelled, which prepares the model for `myt5 finetune --spelled`."""
    normalise: FormChoice | None = None
    """Convert documents to this Unicode form, or with `none` leave them as they are. None follows `init_from`."""

    @property
    def form(self) -> Form | None:
        """The Unicode form that documents are converted to, if any."""
        return form_of(self.normalise)

    def __post_init__(self) -> None:
        if self.size_unit == "documents" and self.sampling == "unimax" and not self.unimax_budget:
            raise ValueError("with sizes in documents, unimax needs unimax_budget")


@dataclass(frozen=True)
class DamageSettings(Settings):
    """The chance of each kind of damage, in an example of `repair` that is not left clean."""

    typos: Share = 0.6
    """The chance of random typos."""
    marks: Share = 0.3
    """The chance that accents and other marks are lost."""
    case: Share = 0.2
    """The chance that capitals are lost."""
    spaces: Share = 0.1
    """The chance that spaces are lost."""
    punctuation: Share = 0.2
    """The chance that punctuation is lost."""
    masks: Share = 0.4
    """The chance that spans are masked."""


@dataclass(frozen=True)
class ObjectiveSettings(Settings):
    """What the model learns to predict."""

    kind: Literal["span_corruption", "prefix_lm", "repair"] = "span_corruption"
    """Fill in spans that were removed, continue a prefix, or write a whole text from a damaged copy."""
    input_length: Annotated[int, Field(ge=8)] = 1024
    """The length in tokens: of the encoder's input, or for the prefix LM of prefix and target.

    For `repair` it is the maximum.
    """
    noise_density: Annotated[float, Field(gt=0, lt=1)] = 0.15
    """The share of tokens that span corruption removes, or of characters that `repair` masks."""
    mean_span_length: Annotated[float, Field(ge=1)] = 20.0
    """The mean length of a removed span, in tokens, or for `repair` in characters."""
    empty_prefix_share: Share = 0.5
    """The share of the prefix LM's examples in which the encoder reads nothing."""
    sentinels: Literal["bytes", "extra_ids"] | None = None
    """The ids that mark spans. None uses the bytes if there are enough of them."""
    median_length: PositiveInt = 24
    """For `repair`: the median length of a passage, in tokens. Lengths range from one word to `input_length`."""
    clean_share: Share = 0.1
    """For `repair`: the share of passages that are left as they are."""
    typo_rate: Annotated[float, Field(ge=0, le=0.5)] = 0.08
    """For `repair`: the mean share of characters that get a typo, in a passage that has typos."""
    damage: DamageSettings = field(default_factory=DamageSettings)

    def __post_init__(self) -> None:
        for name in ("median_length", "clean_share", "typo_rate", "damage"):
            if self.kind != "repair" and getattr(self, name) != getattr(ObjectiveSettings, name, DamageSettings()):
                raise ValueError(f"{name} has no effect unless kind is repair")


@dataclass(frozen=True)
class RunSettings(Settings):
    """How the run is carried out. These may change on resuming; nothing else may."""

    micro_batch_size: PositiveInt = 16
    """The maximum number of examples per forward pass and process. Gradients accumulate up to `batch_size`."""
    precision: Literal["auto", "fp32", "bf16", "fp16"] = "bf16"
    """The data type to compute in; weights stay in fp32. `auto` is bf16 only on a GPU that has it."""
    gradient_checkpointing: bool = False
    """Save memory by computing activations again."""
    compile: bool = False
    """Compile the model's blocks with `torch.compile`."""
    log_every_steps: PositiveInt = 100
    """How often the loss is logged."""
    validate_every_steps: PositiveInt = 5000
    """How often the held-out documents are scored."""
    validation_examples: PositiveInt = 32
    """How many examples are scored for each language."""
    save_every_steps: PositiveInt = 1000
    """How often a checkpoint is saved."""
    keep_checkpoints: PositiveInt = 2
    """How many of the latest checkpoints are kept."""
    trackers: list[str] = field(default_factory=list)
    """Trackers that also get the logs, such as `[tensorboard]`."""
    outage_minutes: NonNegativeFloat = 20.0
    """How long one batch, or one block of `myt5 prepare`, may wait for a Hub that fails or throttles."""
    automatic: list[Literal["micro_batch_size", "gradient_checkpointing", "precision"]] = field(
        default_factory=lambda: ["micro_batch_size", "gradient_checkpointing", "precision"]
    )
    """The settings that are changed if they do not suit the device. Those that you set yourself are kept."""
    memory_gb: PositiveFloat | None = None
    """The memory of one device to plan for. None uses the free memory."""
    device: str | None = None
    """The device to train on, such as `cpu` or `cuda`. None takes a GPU, but on a Mac not for a tiny or mini model."""


@dataclass(frozen=True)
class PretrainingRecipe(Settings):
    """All settings of a run."""

    encoding: Literal["myte", "utf8"] = "myte"
    """How text is encoded. `utf8` trains the ByT5 baseline."""
    byte_maps: str | None = None
    """The inventory. None is that of `init_from`, or else the bundled one."""
    init_from: str | None = None
    """Start from this checkpoint's weights."""
    seed: NonNegativeInt = 0
    """The seed of the weights, the order of the data and the spans."""
    steps: PositiveInt = 250_000
    """The number of updates in the whole schedule."""
    z_loss: NonNegativeFloat = 1e-4
    """The weight of the penalty that keeps logits small."""
    batch_size: PositiveInt = 256
    """The number of examples per update, summed over all processes."""
    model: ModelSettings = field(default_factory=ModelSettings)
    data: DataSettings = field(default_factory=DataSettings)
    objective: ObjectiveSettings = field(default_factory=ObjectiveSettings)
    optimiser: OptimiserSettings = field(default_factory=OptimiserSettings)
    run: RunSettings = field(default_factory=RunSettings)
    adapt: bool = False
    """Adapt the weights of `init_from` to any inventory, by default the bundled one, as `myt5 adapt` does."""

    def __post_init__(self) -> None:
        if self.encoding == "utf8" and self.byte_maps:
            raise ValueError("byte_maps cannot be used with encoding: utf8")
        if self.encoding == "utf8" and self.data.spelled_share:
            raise ValueError("data.spelled_share cannot be used with encoding: utf8, which has no codes to spell out")
        if self.adapt and not self.init_from:
            raise ValueError("adapt needs the model to start from, as init_from")
        if not self.model.size and not self.init_from:
            raise ValueError("model.size is needed unless init_from gives the shape")


def format_version_for(data: Mapping[str, object]) -> int:
    """The format version of a stored run or prepared corpus that has these data settings.

    It is 2 only if the second release would ignore one of them. That release then refuses the file.
    """
    for name, earlier_value in EARLIER_DATA_SETTINGS.items():
        if data.get(name, earlier_value) != earlier_value:
            return NEWEST_FORMAT_VERSION
    return 1


def load_pretraining_recipe(name_or_path: RecipeSource, overrides: Sequence[Override] = ()) -> PretrainingRecipe:
    """Loads a shipped recipe by its name, or a YAML file, and applies the overrides."""
    shipped = resource_path("training/recipes/pretraining")
    recipe = load_recipe(PretrainingRecipe, name_or_path, shipped, overrides)
    return keep_users_choices(recipe, given_settings(name_or_path, shipped, overrides))
