"""Tells sets of weights apart."""

import hashlib
from pathlib import Path
from typing import Any

import torch

from myt5_hf.errors import MyT5Error, NotFoundError, require
from myt5_hf.files.outputs import write_json
from myt5_hf.model.checkpoint import (
    ADAPTER_RECORD,
    ADAPTER_WEIGHTS,
    CARD_FILE,
    Checkpoint,
    forget,
    read_record,
    update_record,
)

_SAMPLED_VALUES = 256


def _raw(tensor: torch.Tensor) -> Any:
    return tensor.detach().cpu().contiguous().view(torch.uint8).numpy()


def weights_digest(model: Any) -> str:
    digest = hashlib.sha256(str(model.dtype).encode())
    for parameter in model.parameters():
        digest.update(_raw(parameter))
    return digest.hexdigest()


def sample_digest(model: Any) -> str | None:
    """Quick, and the same in fp32 and bf16. None for weights that are offloaded, quantised or rounded otherwise."""
    digest = hashlib.sha256()
    for _, parameter in sorted(model.named_parameters()):
        if parameter.is_meta or parameter.dtype not in (torch.float32, torch.bfloat16):
            return None
        values = parameter.flatten()
        digest.update(_raw(values[:: len(values) // _SAMPLED_VALUES + 1].bfloat16()))
    return digest.hexdigest()[:16]


def is_adapted(model: Any) -> bool:
    return hasattr(type(model), "active_peft_config")


def learns_prompts(model: Any) -> bool:
    """Prefix and prompt tuning work in peft's own `forward` and `generate`, so those must not be passed by."""
    return is_adapted(model) and model.active_peft_config.is_prompt_learning


def require_plain(model: Any, job: str) -> Any:
    if is_adapted(model):
        raise MyT5Error(
            f"{job} needs weights of its own, and the adapter {model.name_or_path} cannot be merged into any"
        )
    return model


def apply_adapter(model: Any, checkpoint: Checkpoint) -> Any:
    """`model` with the adapter merged into its weights, or a `PeftModel` for a kind that cannot be merged."""
    require("peft")
    import peft

    assert checkpoint.base is not None
    expected, found = checkpoint.record.get("base_weights"), sample_digest(model)
    if expected and found and expected != found:
        raise MyT5Error(
            f"the adapter {checkpoint.name} was trained on other weights than {checkpoint.base.name} has now"
        )
    if not (weights := next(filter(None, map(checkpoint.file, ADAPTER_WEIGHTS)), None)):
        raise NotFoundError(f"cannot load the weights of {checkpoint.name}: it has no {ADAPTER_WEIGHTS[0]}")
    folder = str(weights.parent)
    try:
        _fit_vocabulary(model, peft.load_peft_weights(folder, "cpu"))
        adapted = peft.PeftModel.from_pretrained(model, folder)
    except Exception as error:
        reason = " ".join(str(error).splitlines()[:2])
        raise MyT5Error(f"cannot put the adapter {checkpoint.name} on {checkpoint.base.name}: {reason}") from error
    if checkpoint.record:
        update_record(model.config, **checkpoint.record)
        forget(model.config, "base_weights")
    if generation := checkpoint.json("generation_config.json"):
        model.generation_config = type(model.generation_config).from_dict(generation)
    model.name_or_path = model.config.name_or_path = checkpoint.name
    if learns_prompts(adapted):
        return adapted
    return adapted.merge_and_unload().requires_grad_(True)


def _fit_vocabulary(model: Any, weights: dict[str, Any]) -> None:
    """peft saves the embeddings and the head whole when tokens were added."""
    for name, tensor in weights.items():
        whole = name.replace(".base_layer", "").endswith(("lm_head.weight", "shared.weight", "embed_tokens.weight"))
        if whole and len(tensor) != model.config.vocab_size:
            model.resize_token_embeddings(len(tensor), mean_resizing=False)


def save_adapter(model: Any, weights: dict[str, Any], folder: Path) -> None:
    # Left to decide, peft would ask the Hub whether the vocabulary has changed.
    model.save_pretrained(folder, state_dict=weights, save_embedding_layers=False)
    (folder / CARD_FILE).unlink(missing_ok=True)
    model.generation_config.save_pretrained(folder)
    write_json(folder / ADAPTER_RECORD, read_record(model.config))
