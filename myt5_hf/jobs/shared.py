"""The groups of settings that several jobs have. Those for reading data are in `data/options.py`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal, cast

from myt5_hf.data.options import LanguageChoice
from myt5_hf.decoding.settings import GenerationSettings
from myt5_hf.files.streams import PathLike
from myt5_hf.files.table import FileSettings
from myt5_hf.settings import Count, Flag, Flags, declared

if TYPE_CHECKING:
    from myt5_hf.files.recipes import Override

# Changes to a recipe: by dotted keys, or as `key=value` texts like those of `--set`.
Changes = Mapping[str, object] | Sequence[str]
Folder = Annotated[PathLike, Flag(metavar="DIR")]


@dataclass(frozen=True, kw_only=True)
class Replacing:
    """For a job that writes a file or folder."""

    force: bool = False
    """Overwrite the output if it exists."""


@dataclass(frozen=True, kw_only=True)
class InventoryChoice:
    """For a job that encodes text without a model."""

    byte_maps: Annotated[PathLike | None, Flag(metavar="INVENTORY")] = None
    """The inventory: a file, a checkpoint folder, a Hub name, `myte-wide-v1`, or `utf8` for ByT5. By default it is the
    bundled one."""


@dataclass(frozen=True, kw_only=True)
class Workers:
    """For a job that can use several cores."""

    workers: Count | None = None
    """The number of worker processes. By default there is one per core."""


@dataclass(frozen=True, kw_only=True)
class ParallelReading(LanguageChoice, FileSettings):
    """Which part of parallel text is read, and how."""

    split: str = "devtest"
    """The split of the parallel text."""


@dataclass(frozen=True, kw_only=True)
class HubToken:
    """For a job that may need to log in."""

    token: str | None = None
    """Your Hub access token, instead of `HF_TOKEN` or the stored login."""


@dataclass(frozen=True, kw_only=True)
class HubSettings(HubToken):
    """How to reach a model on the Hub."""

    revision: str | None = None
    """The branch, tag or commit to use on the Hub."""
    cache_dir: Folder | None = None
    """The folder for downloaded files, instead of the Hugging Face cache."""


@dataclass(frozen=True, kw_only=True)
class FromHub:
    """For a job that takes a model by its name."""

    hub: Annotated[Mapping[str, str | None] | None, Flags(HubSettings)] = None
    """The `HubSettings`, such as `{"revision": "v2"}`."""


@dataclass(frozen=True, kw_only=True)
class DeviceChoice:
    """For a job that runs a model."""

    device: str | None = None
    """The device to run on, such as `cpu` or `cuda`. By default it is the GPU, if there is one."""


@dataclass(frozen=True, kw_only=True)
class Runtime(DeviceChoice, FromHub):
    """Where a trained model runs, and in which number type."""

    dtype: Literal["auto", "fp32", "bf16", "fp16"] | None = None
    """The data type to compute in. By default it is `auto`, but `fp32` for `bpeb`."""
    compile: bool = False
    """On a GPU, replay the decoder's step as a CUDA graph. `bpeb` uses `torch.compile`."""


@dataclass(frozen=True, kw_only=True)
class Generating(Runtime):
    """How a model that is given by its name generates."""

    generation: Annotated[Mapping[str, object] | None, Flags(GenerationSettings)] = None
    """The `GenerationSettings`, such as `{"num_beams": 4}`."""
    checkpoint_settings: bool = False
    """Take the settings that are not given, such as beams and penalties, from the model's generation config."""
    seed: Annotated[int, Flag(metavar="SEED")] = 0
    """The random seed for sampling."""


@dataclass(frozen=True, kw_only=True)
class WithRecipe:
    """For a job that follows a recipe."""

    RECIPE_KEYS: ClassVar[Mapping[str, str]] = {}
    """For each field that changes the recipe, the setting that it changes."""

    settings: Annotated[Changes, Flag("--set", metavar="KEY=VALUE")] = ()
    """Override a setting of the recipe.

    It may also be a dict, such as `{"optimiser.learning_rate": 0.01}`.
    """

    def overrides(self) -> "list[Override]":
        """Lists the changes to the recipe: `settings`, then the fields that do not have their defaults."""
        changes: list[Override] = []
        if isinstance(self.settings, Mapping):
            changes += self.settings.items()
        else:
            changes += [self.settings] if isinstance(self.settings, str) else self.settings or ()
        for field in declared(cast(type, type(self))):
            value = getattr(self, field.name)
            if field.name in self.RECIPE_KEYS and value is not None and value != field.default:
                changes.append((self.RECIPE_KEYS[field.name], value))
        return changes
