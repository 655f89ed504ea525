"""What a checkpoint holds: its files, and our record in its `config.json`.

`Checkpoint` opens a folder or Hub repository without loading its weights. The record keeps those
weights paired with the inventory that they were trained on. Nothing here imports torch or
transformers.
"""

import os
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from myt5_hf.codec.byte_maps import FILE_NAME, ByteMaps
from myt5_hf.codec.codec import SHIPPED_NAMES, Codec, locate_inventory
from myt5_hf.codec.unicode_form import Form, FormChoice, form_of
from myt5_hf.errors import HubFailureError, MissingFileError, MyT5Error, NotCachedError, NotFoundError
from myt5_hf.files.outputs import replace_files
from myt5_hf.files.records import ADAPTER_CONFIG, RESULTS_FILE, check_format, read_json
from myt5_hf.files.streams import PathLike
from myt5_hf.hub.locations import adapter_base, locate_file, optional_file, resolve_name
from myt5_hf.hub.origins import ORIGIN_FILE, origin_of
from myt5_hf.model.run_folders import CHECKPOINTS_FOLDER, newest_checkpoint
from myt5_hf.process import environment_with

if TYPE_CHECKING:
    from transformers import PreTrainedConfig

CARD_FILE = "README.md"
CONFIG_FILE = "config.json"
GENERATION_CONFIG = "generation_config.json"
TOKENIZER_CONFIG = "tokenizer_config.json"
# An adapter's record has a file of its own. If the folder had a config.json, transformers would
# look for whole weights in it.
ADAPTER_RECORD = "myt5_hf.json"
TRAINING_INPUTS = ".training_inputs.npz"
# Trainer's pickled arguments hold paths, and short inputs can be guessed from their hashes.
_NEVER_PUSHED = ("training_args.bin", "trainer_state.json", "checkpoint*/", "runs/", "trackers/", TRAINING_INPUTS)

# The files that make a folder a checkpoint.
KEY_FILES = (CONFIG_FILE, ADAPTER_CONFIG)
TOKENIZER_FILES = (
    FILE_NAME,
    TOKENIZER_CONFIG,
    "special_tokens_map.json",
    "added_tokens.json",
    "tokenizer.json",
    "spiece.model",
    "chat_template.jinja",
)
# All that is pulled and pushed besides the weights.
DESCRIPTION_FILES = (
    *TOKENIZER_FILES,
    *KEY_FILES,
    ADAPTER_RECORD,
    CARD_FILE,
    RESULTS_FILE,
    GENERATION_CONFIG,
)
SAFE_WEIGHTS = ("model.safetensors", "model-*-of-*.safetensors", "model.safetensors.index.json")
PICKLED_WEIGHTS = ("pytorch_model.bin", "pytorch_model-*-of-*.bin", "pytorch_model.bin.index.json")
ADAPTER_WEIGHTS = ("adapter_model.safetensors", "adapter_model.bin")
EXPORTED_FILES = ("model.bin", "shared_vocabulary.json")
ONNX_GRAPHS = ("onnx/encoder_model.onnx", "onnx/decoder_model_merged.onnx")
PAGE_SETTINGS = "page.json"
PAGE_FILES = ("index.html", "page.js", "worker.js", "tokenizer.mjs")
RUNTIME_FILES = ("runtime/ort.wasm.bundle.min.mjs", "runtime/ort-wasm-simd-threaded.wasm")
ONNX_EXPORT_FILES = (*ONNX_GRAPHS, PAGE_SETTINGS, *PAGE_FILES, *RUNTIME_FILES)
# All that goes when a checkpoint is replaced.
OWNED_FILES = (
    *DESCRIPTION_FILES,
    *SAFE_WEIGHTS,
    *PICKLED_WEIGHTS,
    *ADAPTER_WEIGHTS,
    *EXPORTED_FILES,
    ORIGIN_FILE,
    TRAINING_INPUTS,
)

RECORD_KEY = "myt5_hf"
RECORD_FORMAT_VERSION = 1
# Only a record with a Unicode form or with language prefixes has this version, so that releases which
# would not prepare the inputs in that way refuse it.
NORMALISING_FORMAT_VERSION = 2

# Without a length in the checkpoint, transformers' `generate` stops after 20 bytes.
GENERATION_MAX_LENGTH = 1024

_MOST_STACKED_ADAPTERS = 16


class Checkpoint:
    """A folder or Hub repository that holds a model, an export, or a peft adapter.

    Attributes:
        name: The folder or the repository.
        options: What to pass to huggingface_hub, such as `revision`.
        base: For an adapter, the checkpoint that it adapts. Otherwise None.
        config: Its `config.json`. An adapter has its base's, with its own record.
    """

    def __init__(self, name_or_folder: PathLike, _depth: int = 0, **options: object) -> None:
        self.name = resolve_name(name_or_folder)
        self.options: dict[str, Any] = options
        self.base: Checkpoint | None = None
        if os.path.isfile(self.name):
            raise NotFoundError(f"{self.name} is a file; give the checkpoint's folder")
        try:
            self.config = read_json(locate_file(self.name, CONFIG_FILE, **options))
        except (MissingFileError, NotCachedError):
            self._open_as_adapter(_depth)
            if self.base is None:
                _refuse_unfinished_run(Path(self.name))
                raise
        else:
            # Some tools save a config.json beside an adapter.
            folder = Path(self.name, str(options.get("subfolder") or ""))
            if folder.is_dir() and not whole_weights(os.listdir(folder)):
                self._open_as_adapter(_depth)

    def _open_as_adapter(self, depth: int) -> None:
        """Sets `base` and `config`, if this is an adapter."""
        found = adapter_base(self.name, **self.options)
        if found is None:
            return
        base_name, base_options = found
        if depth == _MOST_STACKED_ADAPTERS:
            raise MyT5Error(
                f"the adapter {self.name} is its own base; correct base_model_name_or_path in {ADAPTER_CONFIG}"
            )
        try:
            self.base = Checkpoint(base_name, depth + 1, **base_options)
        except HubFailureError:
            raise
        except NotFoundError as error:
            raise NotFoundError(
                f"cannot open {base_name}, the base model of the adapter {self.name}; if it has "
                f"moved, set base_model_name_or_path in {ADAPTER_CONFIG}: {error}"
            ) from None
        record = dict(self.base.record)
        for entry in ("base_model", "base_weights"):  # these describe the base's own base
            record.pop(entry, None)
        record |= self._adapter_record
        self.config = dict(self.base.config)
        if record:
            self.config[RECORD_KEY] = record

    @cached_property
    def _adapter_record(self) -> dict[str, Any]:
        """The entries that an adapter has itself. Only those that we trained have any."""
        try:
            stored = read_json(locate_file(self.name, ADAPTER_RECORD, **self.options))
        except MissingFileError:
            return {}
        except NotCachedError:
            from myt5_hf.hub.client import cached_file

            # peft fills the cache without asking for this file, and such a cache must work offline.
            if not any(cached_file(self.name, name, **self.options) for name in ADAPTER_WEIGHTS):
                raise
            warn_of_unknown_record(self.name)
            return {}
        return read_record({RECORD_KEY: stored or None})

    @property
    def has_own_tokenizer(self) -> bool:
        """Whether it has a tokenizer. Some adapters rely on their base model's."""
        try:
            locate_file(self.name, TOKENIZER_CONFIG, **self.options)
        except MissingFileError:
            return False
        except NotCachedError:
            if self.base and self._adapter_record:  # we save a tokenizer with each adapter
                raise
            return False
        return True

    @property
    def hub_name(self) -> str | None:
        """Its repository on the Hub. A folder has one only if it is known to be a copy of it."""
        if not os.path.isdir(self.name):
            return self.name
        folder = Path(self.name)
        return origin_of(folder, weight_files(os.listdir(folder)))

    def file(self, name: str) -> Path | None:
        """The local path of one of its files, or None if it has no such file."""
        return optional_file(self.name, name, **self.options)

    def json(self, name: str) -> dict[str, Any]:
        """The content of one of its JSON files, which is empty if it has no such file."""
        if path := self.file(name):
            return read_json(path)
        return {}

    @property
    def record(self) -> dict[str, Any]:
        """Our record: see `read_record`."""
        return read_record(self.config)

    @cached_property
    def maps(self) -> ByteMaps | None:
        """Its inventory, or else its base model's. None if it has no MYTE tokenizer."""
        own_record = self._adapter_record if self.base else self.record
        maps = read_maps(self.name, own_record, **self.options)
        if maps is None and self.base:
            return self.base.maps
        return maps

    @property
    def is_exported(self) -> bool:
        """Whether `myt5 export` wrote it."""
        return "export" in self.record

    @property
    def is_onnx(self) -> bool:
        """Whether `myt5 export --format onnx` wrote it."""
        return self.record.get("export", {}).get("format") == "onnx"

    @property
    def is_untied_t5(self) -> bool:
        """Whether this is a T5 whose output head is not its embeddings."""
        if self.config.get("model_type") != "t5":
            return False
        # transformers 5 rewrites the config of an untied T5 as tied, but leaves the scaling off.
        switches = ("tie_word_embeddings", "scale_decoder_outputs")
        return any(self.config.get(switch) is False for switch in switches)

    def require_torch_weights(self, job: str) -> "Checkpoint":
        """Returns the checkpoint, but refuses an export. `job` is the subject of that message."""
        if self.is_exported:
            raise MyT5Error(
                f"{job} needs PyTorch weights, and {self.name} is an export; give the model that was exported"
            )
        return self

    def stamp(self) -> list[list[str | int]]:
        """The names, sizes and times of its files, which show cheaply if the weights have changed."""
        key_file = self.file(ADAPTER_CONFIG if self.base else CONFIG_FILE)
        assert key_file is not None
        folder = key_file.parent
        stamps: list[list[str | int]] = []
        for name in (key_file.name, *weight_files(os.listdir(folder))):
            status = (folder / name).stat()
            stamps.append([name, status.st_size, status.st_mtime_ns])
        if self.base:
            stamps += self.base.stamp()
        return stamps

    def check(self) -> None:
        """Refuses weights beside an inventory that they were not trained on."""
        if not self.maps:
            return
        check_pairing(self.name, self.record, self.maps)
        if self.base and self.base.maps and self.base.maps.fingerprint != self.maps.fingerprint:
            raise MyT5Error(
                f"the adapter {self.name} has the inventory {self.maps!r}, but its base model "
                f"{self.base.name} has {self.base.maps!r}"
            )


def local_file_of(model: Any, name: str) -> Path | None:
    """A file in the folder of a `Checkpoint`, or of a model that was loaded from one, if it is there."""
    folder = model.name if isinstance(model, Checkpoint) else getattr(model, "name_or_path", None)
    return Path(folder, name) if folder and Path(folder, name).is_file() else None


def _refuse_unfinished_run(folder: Path) -> None:
    """A run writes its model only at its end."""
    if not (folder / CHECKPOINTS_FOLDER).is_dir():
        return
    newest = newest_checkpoint(folder)
    message = f"{folder} has no {CONFIG_FILE}, as its run has not finished; repeat that run's command with --resume"
    if newest and newest.name.startswith("checkpoint"):
        message += f", or use its newest checkpoint as the model: {newest}"
    elif newest:
        message += f", which goes on from its newest checkpoint, {newest}"
    raise MissingFileError(message) from None


# The record


def read_record(config: object) -> dict[str, Any]:
    """Our record in a config object or dictionary. It is empty for other people's checkpoints.

    Its entries are `inventory`, `objective`, `input_length`, `sentinels`, `adapted_from`, `finetuning`,
    `finetuning_recipe`, `licence`, `own_embeddings`, `normalise`, `base_model`, `export` and,
    in an adapter, `base_weights`.
    """
    record = getattr(config, RECORD_KEY, None)
    if isinstance(config, dict):
        record = config.get(RECORD_KEY)
    if not isinstance(record, dict):
        return {}
    where = f"the {RECORD_KEY} entry of config.json"
    return check_format(record, NORMALISING_FORMAT_VERSION, where)


def without_hub_kernels(options: dict[str, Any]) -> dict[str, Any]:
    """Turns `use_kernels` off in options for `from_pretrained`, unless they ask for kernels.

    By default transformers would download and run code from the Hub, once the model is on a GPU.
    """
    if options.get("use_kernels") is not None or options.get("kernel_config") is not None:
        return options
    return options | {"use_kernels": False}


def without_conversion_on_the_hub() -> AbstractContextManager[None]:
    """Keeps transformers from fetching a second, converted copy of a `.bin`, which the process would wait for."""
    return environment_with({"DISABLE_SAFETENSORS_CONVERSION": "1"})


def update_record(config: object, **entries: object) -> None:
    """Sets entries of a config's record, which is created if there is none."""
    record: dict[str, Any] = read_record(config) | entries
    record["format_version"] = RECORD_FORMAT_VERSION
    if record.get("normalise") or record.get("finetuning", {}).get("language_prefix"):
        record["format_version"] = NORMALISING_FORMAT_VERSION
    setattr(config, RECORD_KEY, record)


def forget(config: object, entry: str) -> None:
    """Removes an entry from a config's record, if it is there."""
    if record := dict(read_record(config)):
        record.pop(entry, None)
        setattr(config, RECORD_KEY, record)


def record_base_model(config: object, start: Checkpoint) -> None:
    """Records the Hub name of the checkpoint that a model is made from, for its card."""
    if name := start.hub_name:
        update_record(config, base_model=name)
    else:
        forget(config, "base_model")


def warn_of_unknown_record(adapter: str) -> None:
    """Warns that an adapter is used offline without the record that it may have."""
    warnings.warn(
        f"offline, the cache cannot tell whether the adapter {adapter} has a {ADAPTER_RECORD}. If "
        "`myt5 finetune` made it, its language prefixes and other settings are missing; run "
        f"`myt5 pull {adapter}` once while online",
        stacklevel=1,
    )


def choose_form(asked: FormChoice | None, record: Mapping[str, object]) -> FormChoice | None:
    """The Unicode form that was asked for, or else the one that the checkpoint records, if any."""
    if asked is None:
        return form_of(record.get("normalise"))
    return form_of(asked) or "none"


def record_form(config: object, form: Form | None) -> None:
    """Records the Unicode form that a model is trained on."""
    # An adapter inherits the entries that it lacks, so a form that is turned off stays as None.
    if form or "normalise" in read_record(config):
        update_record(config, normalise=form)


def record_inventory(config: "PreTrainedConfig", codec: Codec) -> None:
    """Records the inventory that a model is trained on, and the tokenizer class for it."""
    maps = codec.maps
    update_record(config, inventory={"name": maps.name, "fingerprint": maps.fingerprint})
    config.tokenizer_class = "ByT5Tokenizer" if maps.name == "utf8" else "MyT5Tokenizer"


# Pairing weights with their inventory


def check_pairing(name: str, record: dict[str, Any], maps: ByteMaps) -> None:
    """Refuses an inventory other than the one that the record names."""
    trained_on = record.get("inventory")
    if trained_on and maps.fingerprint != trained_on["fingerprint"]:
        raise MyT5Error(
            f"{name}: the weights were trained on the inventory {trained_on['name']} "
            f"({trained_on['fingerprint']}), but its {FILE_NAME} is {maps.name} "
            f"({maps.fingerprint}). Put the right file back; to move to an extended inventory, "
            "use `myt5 pretrain --init-from`, and to any other, `myt5 adapt`"
        )
    if not trained_on and maps.name in SHIPPED_NAMES:
        raise MyT5Error(
            f"{name}: its {FILE_NAME} is the bundled inventory {maps.name}, but nothing records that the weights were "
            "trained on it, and the released ones were not. Put the checkpoint's own file back"
        )


def check_inventory(
    name: str,
    config: dict[str, Any],
    shown_as: str | None = None,
    **options: object,
) -> None:
    """Reads the inventory of the checkpoint `name`, if it has one, and checks it against `config`."""
    record = read_record(config)
    if maps := read_maps(name, record, **options):
        check_pairing(shown_as or name, record, maps)


def read_maps(name: str, record: dict[str, Any], **options: object) -> ByteMaps | None:
    """Reads a checkpoint's inventory. None for ByT5, mT5, or weights saved without a tokenizer."""
    try:
        return ByteMaps.read(locate_inventory(name, **options))
    except MissingFileError:
        return None
    except NotCachedError:
        # Offline, the cache cannot tell whether the repository has the file, but the record may.
        if record.get("inventory", {}).get("name", "utf8") != "utf8":
            raise
        return None


# Files


def matching(names: Collection[str], patterns: Iterable[str]) -> list[str]:
    """The names that match any of the glob patterns, sorted. Files in subfolders never do."""
    found: set[str] = set()
    for pattern in patterns:
        found.update(name for name in names if "/" not in name and fnmatchcase(name, pattern))
    return sorted(found)


def whole_weights(names: Collection[str]) -> list[str]:
    """The files among `names` that hold a whole model, in the first format that is there."""
    for patterns in (SAFE_WEIGHTS, PICKLED_WEIGHTS, EXPORTED_FILES):
        if found := matching(names, patterns):
            return found
    return []


def weight_files(names: Collection[str]) -> list[str]:
    """The weight files among `names` that loading reads, of a whole model or an adapter."""
    adapter_files = [name for name in ADAPTER_WEIGHTS if name in names]
    return whole_weights(names) + adapter_files[:1]


def checkpoint_files(names: Collection[str], without_weights: bool = False) -> list[str]:
    """The files among `names` that are pulled and pushed."""
    found = matching(names, DESCRIPTION_FILES)
    if not without_weights:
        found += weight_files(names)
    return found


def onnx_export_files(folder: Path) -> list[str]:
    """The graphs and the page in an ONNX export. In any other folder, files of such names are the user's own."""
    present = [name for name in ONNX_EXPORT_FILES if (folder / name).is_file()]
    return present if PAGE_SETTINGS in present and set(ONNX_GRAPHS).intersection(present) else []


def keep_out_of_pushes(folder: Path) -> None:
    """Lists a folder's private files in its `.gitignore`, by which the Hub leaves them out of other tools' pushes."""
    path = folder / ".gitignore"
    if not path.exists():
        path.write_text("".join(f"{pattern}\n" for pattern in _NEVER_PUSHED))
    elif (folder / TRAINING_INPUTS).exists() and TRAINING_INPUTS.encode() not in path.read_bytes():
        with path.open("a") as file:
            file.write(f"\n{TRAINING_INPUTS}\n")


@contextmanager
def replace_checkpoint(
    folder: PathLike,
    force: bool,
    only: Collection[str] = OWNED_FILES,
    keep: Collection[str] = (),
) -> Iterator[Path]:
    """Yields a folder to fill, whose files then replace all the old checkpoint's, or `only` some.

    Logs, training state and the user's own files stay, and so do the files in `keep`.
    """

    def outdated(target: Path) -> list[str]:
        names = matching(os.listdir(target), only) + (onnx_export_files(target) if CONFIG_FILE in only else [])
        return [name for name in names if name not in keep]

    with replace_files(folder, force, outdated, KEY_FILES) as staged:
        yield staged
        for name in (*keep, ".gitignore"):
            if Path(folder, name).exists():
                (staged / name).unlink(missing_ok=True)
