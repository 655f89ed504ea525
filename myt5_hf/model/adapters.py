"""Applies and saves peft adapters, and makes the digests by which they know their base weights."""

import copy
import hashlib
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import torch

from myt5_hf.errors import MyT5Error, NotFoundError, require
from myt5_hf.files.outputs import write_json
from myt5_hf.model.checkpoint import (
    ADAPTER_RECORD,
    ADAPTER_WEIGHTS,
    CARD_FILE,
    GENERATION_CONFIG,
    Checkpoint,
    forget,
    read_record,
    update_record,
)

if TYPE_CHECKING:
    from peft import PeftModel
    from transformers import PreTrainedModel

Model = TypeVar("Model", bound="PreTrainedModel")

_SAMPLED_VALUES = 256
_VOCABULARY_WEIGHTS = ("lm_head.weight", "shared.weight", "embed_tokens.weight")


def apply_adapter(model: "PreTrainedModel", checkpoint: Checkpoint) -> "PreTrainedModel | PeftModel":
    """Merges the adapter `checkpoint` into the weights of its base, `model`.

    An adapter that learns prompts cannot be merged, and gives a `PeftModel`.
    """
    require("peft")
    import peft

    name = checkpoint.name
    assert checkpoint.base is not None
    base_name = checkpoint.base.name
    expected = checkpoint.record.get("base_weights")
    found = sample_digest(model)
    if expected and found and expected != found:
        raise MyT5Error(f"the adapter {name} was trained on other weights than those that {base_name} has now")

    folder = str(_adapter_folder(checkpoint))
    try:
        _fit_vocabulary(model, peft.load_peft_weights(folder, "cpu"))
        adapted = peft.PeftModel.from_pretrained(model, folder)
    except Exception as error:
        reason = " ".join(str(error).splitlines()[:2])
        raise MyT5Error(f"cannot put the adapter {name} on {base_name}: {reason}") from error

    _take_settings(model, checkpoint)
    if learns_prompts(adapted):
        return adapted
    _untie_adapted_layers(model)
    return adapted.merge_and_unload().requires_grad_(True)


def _untie_adapted_layers(model: "PreTrainedModel") -> None:
    """Gives each adapted layer that shares its weight a copy. peft would merge all their changes into the one."""
    uses = Counter(id(weight) for _, weight in model.named_parameters(remove_duplicate=False))
    for module in list(model.modules()):
        base_layer = module._modules.get("base_layer")
        if base_layer is not None and uses[id(getattr(base_layer, "weight", None))] > 1:
            module.base_layer = copy.deepcopy(base_layer)


def _adapter_folder(checkpoint: Checkpoint) -> Path:
    """The local folder that holds the adapter's weights, which are downloaded if need be."""
    for file_name in ADAPTER_WEIGHTS:
        if weights := checkpoint.file(file_name):
            return weights.parent
    raise NotFoundError(f"cannot load the weights of {checkpoint.name}: it has no {ADAPTER_WEIGHTS[0]}")


def _fit_vocabulary(model: "PreTrainedModel", weights: dict[str, torch.Tensor]) -> None:
    """Resizes the model if tokens were added, in which case peft saved the embeddings whole."""
    for name, tensor in weights.items():
        has_row_per_token = name.replace(".base_layer", "").endswith(_VOCABULARY_WEIGHTS)
        if has_row_per_token and len(tensor) != model.config.vocab_size:
            model.resize_token_embeddings(len(tensor), mean_resizing=False)


def _take_settings(model: "PreTrainedModel", adapter: Checkpoint) -> None:
    """Gives the base model the adapter's name, record and generation settings."""
    if adapter.record:
        update_record(model.config, **adapter.record)
        forget(model.config, "base_weights")
    if generation := adapter.json(GENERATION_CONFIG):
        model.generation_config = type(model.generation_config).from_dict(generation)
    model.name_or_path = adapter.name
    model.config.name_or_path = adapter.name


def save_adapter(model: "PeftModel", weights: dict[str, torch.Tensor], folder: Path) -> None:
    """Saves an adapter with its generation settings and our record, and without peft's card."""
    # Left to decide, peft would ask the Hub whether the vocabulary has changed.
    model.save_pretrained(folder, state_dict=weights, save_embedding_layers=False)
    (folder / CARD_FILE).unlink(missing_ok=True)
    save_adapter_settings(model, folder)


def save_adapter_settings(model: "PeftModel", folder: Path) -> None:
    """Saves what peft leaves out. Without it, an adapter would get its base's prefixes and Unicode form."""
    model.generation_config.save_pretrained(folder)
    write_json(folder / ADAPTER_RECORD, read_record(model.config), force=True)


def is_adapted(model: object) -> bool:
    """Whether this is a `PeftModel`. Does not import peft."""
    return hasattr(type(model), "active_peft_config")


def learns_prompts(model: "PreTrainedModel | PeftModel") -> bool:
    """Whether this is prefix or prompt tuning, which works only in peft's `forward` and `generate`."""
    return is_adapted(model) and model.active_peft_config.is_prompt_learning


def require_plain(model: Model, job: str) -> Model:
    """Returns `model`, but refuses one whose adapter could not be merged."""
    if is_adapted(model):
        raise MyT5Error(
            f"{job} needs a model with its own weights, but the adapter {model.name_or_path} cannot be merged into "
            "its base model"
        )
    return model


def weights_digest(model: "PreTrainedModel") -> str:
    """A SHA-256 of all of a model's weights and their number type."""
    digest = hashlib.sha256(str(model.dtype).encode())
    for parameter in model.parameters():
        digest.update(_raw_bytes(parameter))
    return digest.hexdigest()


def sample_digest(model: torch.nn.Module) -> str | None:
    """A quick digest of some values of each tensor, which is the same in fp32 and bf16.

    It is None for weights that are offloaded, quantised or rounded in another way.
    """
    digest = hashlib.sha256()
    for _, parameter in sorted(model.named_parameters()):
        if parameter.is_meta or parameter.dtype not in (torch.float32, torch.bfloat16):
            return None
        values = parameter.flatten()
        step = len(values) // _SAMPLED_VALUES + 1
        digest.update(_raw_bytes(values[::step].bfloat16()))
    return digest.hexdigest()[:16]


def _raw_bytes(tensor: torch.Tensor) -> memoryview:
    return tensor.detach().cpu().contiguous().view(torch.uint8).numpy().data
