"""Our record in `config.json`, which keeps weights paired with the inventory that they were trained on."""

import os
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from typing import Any

from myt5_hf.codec.byte_maps import FILE_NAME, ByteMaps
from myt5_hf.codec.codec import SHIPPED_NAMES, Codec
from myt5_hf.codec.unicode_form import Form, FormChoice, form_of
from myt5_hf.errors import MissingFileError, MyT5Error, NotFoundError
from myt5_hf.files.outputs import replace_files
from myt5_hf.files.records import RESULTS_FILE, check_format, read_json
from myt5_hf.files.streams import PathLike
from myt5_hf.hub.locations import ADAPTER_CONFIG, adapter_base, locate_file, optional_file, resolve_name

RECORD_KEY = "myt5_hf"
RECORD_FORMAT_VERSION = 1
# Only a record with a Unicode form has this version, so that releases which would not convert text refuse it.
NORMALISING_FORMAT_VERSION = 2


def read_record(config: Any) -> dict[str, Any]:
    """Its entries are `inventory`, `objective`, `sentinels`, `adapted_from`, `finetuning`, `own_embeddings`,
    `normalise`, `export` and, in an adapter, `base_weights`. Empty for others' checkpoints."""
    record = config.get(RECORD_KEY) if isinstance(config, dict) else getattr(config, RECORD_KEY, None)
    if not isinstance(record, dict):
        return {}
    return check_format(record, NORMALISING_FORMAT_VERSION, f"the {RECORD_KEY} entry of config.json")


def update_record(config: Any, **entries: Any) -> None:
    record = read_record(config) | entries
    version = NORMALISING_FORMAT_VERSION if record.get("normalise") else RECORD_FORMAT_VERSION
    setattr(config, RECORD_KEY, record | {"format_version": version})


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


def forget(config: Any, entry: str) -> None:
    if record := read_record(config):
        setattr(config, RECORD_KEY, {key: value for key, value in record.items() if key != entry})


def record_inventory(config: Any, codec: Codec) -> None:
    update_record(config, inventory={"name": codec.maps.name, "fingerprint": codec.maps.fingerprint})
    config.tokenizer_class = "ByT5Tokenizer" if codec.maps.name == "utf8" else "MyT5Tokenizer"


def check_pairing(name: str, record: dict[str, Any], maps: ByteMaps) -> None:
    trained_on = record.get("inventory")
    if trained_on and maps.fingerprint != trained_on["fingerprint"]:
        raise MyT5Error(
            f"{name}: the weights were trained on the inventory {trained_on['name']} ({trained_on['fingerprint']}), "
            f"but its {FILE_NAME} is {maps.name} ({maps.fingerprint}). Put the right file back; to move to an "
            "extended inventory, use `myt5 pretrain --init-from`, and to any other, `myt5 adapt`"
        )
    if not trained_on and maps.name in SHIPPED_NAMES:
        raise MyT5Error(
            f"{name}: its {FILE_NAME} is the bundled inventory {maps.name}, but nothing says that the weights were "
            "trained on it, and the released ones were not. Put the checkpoint's own file back"
        )


def check_inventory(name: str, config: dict[str, Any], shown_as: str | None = None, **options: Any) -> None:
    if maps := read_maps(name, read_record(config), **options):
        check_pairing(shown_as or name, read_record(config), maps)


def read_maps(name: str, record: dict[str, Any], **options: Any) -> ByteMaps | None:
    try:
        return ByteMaps.read(locate_file(name, FILE_NAME, **options))
    except MissingFileError:
        return None  # ByT5, mT5, or weights saved without a tokenizer
    except NotFoundError:
        if record.get("inventory", {}).get("name", "utf8") != "utf8":
            raise
        return None  # offline, where the cache cannot tell whether the repository has the file


CARD_FILE = "README.md"
CONFIG_FILE = "config.json"
TOKENIZER_CONFIG = "tokenizer_config.json"
# With a config.json in it, transformers would look for whole weights in an adapter's folder.
ADAPTER_RECORD = "myt5_hf.json"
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
DESCRIPTION_FILES = (*TOKENIZER_FILES, *KEY_FILES, ADAPTER_RECORD, CARD_FILE, RESULTS_FILE, "generation_config.json")
SAFE_WEIGHTS = ("model.safetensors", "model-*-of-*.safetensors", "model.safetensors.index.json")
PICKLED_WEIGHTS = ("pytorch_model.bin", "pytorch_model-*-of-*.bin", "pytorch_model.bin.index.json")
ADAPTER_WEIGHTS = ("adapter_model.safetensors", "adapter_model.bin")
EXPORTED_FILES = ("model.bin", "shared_vocabulary.json")
OWNED_FILES = (*DESCRIPTION_FILES, *SAFE_WEIGHTS, *PICKLED_WEIGHTS, *ADAPTER_WEIGHTS, *EXPORTED_FILES)
_MOST_STACKED_ADAPTERS = 16


def matching(names: Collection[str], patterns: Iterable[str]) -> list[str]:
    return sorted(name for name in names if "/" not in name and any(fnmatchcase(name, p) for p in patterns))


def whole_weights(names: Collection[str]) -> list[str]:
    return matching(names, SAFE_WEIGHTS) or matching(names, PICKLED_WEIGHTS) or matching(names, EXPORTED_FILES)


def weight_files(names: Collection[str]) -> list[str]:
    """Those of `names` that loading reads."""
    return whole_weights(names) + [name for name in ADAPTER_WEIGHTS if name in names][:1]


class Checkpoint:
    """A folder or Hub repository with a model, its export, or a peft adapter for the model `base`."""

    def __init__(self, name_or_folder: PathLike, _depth: int = 0, **options: Any) -> None:
        self.name, self.options = resolve_name(name_or_folder), options
        if os.path.isfile(self.name):
            raise NotFoundError(f"{self.name} is a file; give the checkpoint's folder")
        self.base: Checkpoint | None = None
        try:
            self.config = read_json(locate_file(self.name, CONFIG_FILE, **options))
        except NotFoundError:
            if not self._open_base(_depth):
                raise
        else:
            folder = Path(self.name, options.get("subfolder") or "")
            if folder.is_dir() and not whole_weights(os.listdir(folder)):
                self._open_base(_depth)

    def _open_base(self, depth: int) -> bool:
        if not (found := adapter_base(self.name, **self.options)):
            return False
        if depth == _MOST_STACKED_ADAPTERS:
            raise MyT5Error(
                f"the adapter {self.name} is its own base; mend base_model_name_or_path in {ADAPTER_CONFIG}"
            )
        try:
            self.base = Checkpoint(found[0], depth + 1, **found[1])
        except NotFoundError as error:
            raise NotFoundError(
                f"cannot open {found[0]}, the base model of the adapter {self.name}; if it has moved, set "
                f"base_model_name_or_path in {ADAPTER_CONFIG}: {error}"
            ) from None
        inherited = {key: value for key, value in self.base.record.items() if key != "base_weights"}
        record = inherited | read_record({RECORD_KEY: self.json(ADAPTER_RECORD) or None})
        self.config = self.base.config | ({RECORD_KEY: record} if record else {})
        return True

    def file(self, name: str) -> Path | None:
        return optional_file(self.name, name, **self.options)

    def json(self, name: str) -> dict[str, Any]:
        return read_json(path) if (path := self.file(name)) else {}

    @property
    def record(self) -> dict[str, Any]:
        return read_record(self.config)

    @property
    def is_exported(self) -> bool:
        return "export" in self.record

    @property
    def is_untied_t5(self) -> bool:
        """Whether this is a T5 whose output head is not its embeddings."""
        if self.config.get("model_type") != "t5":
            return False
        # transformers 5 rewrites the config of an untied T5 as tied, but leaves the scaling off.
        switches = ("tie_word_embeddings", "scale_decoder_outputs")
        return any(self.config.get(switch) is False for switch in switches)

    def require_torch_weights(self, job: str) -> "Checkpoint":
        if self.is_exported:
            raise MyT5Error(
                f"{job} needs PyTorch weights, and {self.name} is an export; give the model that it came from"
            )
        return self

    @cached_property
    def maps(self) -> ByteMaps | None:
        return read_maps(self.name, self.record, **self.options) or (self.base.maps if self.base else None)

    def stamp(self) -> list[Any]:
        """Changes when the weights may have, without reading them."""
        key = self.file(ADAPTER_CONFIG if self.base else CONFIG_FILE)
        assert key is not None
        files = (key.with_name(name) for name in (key.name, *weight_files(os.listdir(key.parent))))
        own = [[file.name, file.stat().st_size, file.stat().st_mtime_ns] for file in files]
        return own + (self.base.stamp() if self.base else [])

    def check(self) -> None:
        """Refuses weights beside an inventory that they were not trained on."""
        if self.maps:
            check_pairing(self.name, self.record, self.maps)
        if self.base and self.base.maps and self.maps and self.maps.fingerprint != self.base.maps.fingerprint:
            raise MyT5Error(
                f"the adapter {self.name} has the inventory {self.maps!r}, but its base model {self.base.name} has "
                f"{self.base.maps!r}"
            )


@contextmanager
def replace_checkpoint(
    folder: PathLike, force: bool, only: Collection[str] = OWNED_FILES, keep: Collection[str] = ()
) -> Iterator[Path]:
    """Yields a folder to fill, whose files then take the place of all the old checkpoint's, or of `only` some.

    Logs, training state and the user's own files stay, as do those in `keep`.
    """

    def outdated(target: Path) -> list[str]:
        return [name for name in matching(os.listdir(target), only) if name not in keep]

    with replace_files(folder, force, outdated, KEY_FILES) as staged:
        yield staged
        for name in (*keep, ".gitignore"):
            if Path(folder, name).exists():
                (staged / name).unlink(missing_ok=True)


# Without a length in the checkpoint, `generate` stops after 20 bytes.
GENERATION_MAX_LENGTH = 1024
