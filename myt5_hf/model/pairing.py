"""Our record in `config.json`, which keeps weights paired with the inventory that they were trained on."""

from collections.abc import Mapping
from typing import Any

from myt5_hf.codec.byte_maps import FILE_NAME, ByteMaps
from myt5_hf.codec.codec import SHIPPED_NAMES, Codec
from myt5_hf.codec.unicode_form import Form, FormChoice, form_of
from myt5_hf.errors import MissingFileError, MyT5Error, NotFoundError
from myt5_hf.inputs.locations import locate_file
from myt5_hf.inputs.records import check_format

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
