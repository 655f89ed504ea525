"""The output folder of a training run: checked before it starts, and ready to load when it ends.

A run calls `check_output`, `protect_model` and `claim_run` before it trains, and `save_trained`
afterwards.
"""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from myt5_hf.compat.releases import kind_of_run
from myt5_hf.data.seen_inputs import SeenInputs
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import finish_replacing, is_empty, write_json
from myt5_hf.files.recipes import check_resumable
from myt5_hf.files.records import RESULTS_FILE, check_format, read_json, read_result
from myt5_hf.model.adapters import is_adapted, save_adapter
from myt5_hf.model.checkpoint import (
    CARD_FILE,
    CHECKPOINTS_FOLDER,
    TRAINING_INPUTS,
    keep_out_of_pushes,
    replace_checkpoint,
    weight_files,
)
from myt5_hf.model.loading import quiet_transformers
from myt5_hf.publishing.cards import has_edited_card, write_card
from myt5_hf.tokenizer.tokenizer import save_tokenizer

if TYPE_CHECKING:
    import torch
    from accelerate import Accelerator
    from transformers import PreTrainedModel, PreTrainedTokenizerBase

RUN_FORMAT_VERSION = 1
# A run has a later version only if earlier releases would resume it wrongly, so that they refuse.
_NEWEST_RUN_FORMAT_VERSION = 2

# Where each kind of run records what it is.
_RUN_FILES = {"pretraining": "run.json", "finetuning": f"{CHECKPOINTS_FOLDER}/run.json"}
_GENERATED_CARD = "README.generated.md"


def check_output(output: Path, resume: bool) -> None:
    """Refuses an output folder that has files in it, unless it is a run that is being resumed."""
    finish_replacing(output)
    is_run = (output / CHECKPOINTS_FOLDER).is_dir()
    if is_run and resume:
        return
    if is_run:
        raise MyT5Error(f"{output} is not empty; pass --resume to continue that run")
    if output.is_file() or (output.is_dir() and not is_empty(output)):
        raise MyT5Error(f"{output} is not empty; choose another output folder")


def protect_model(output: Path, resumed_step: int, last_step: int, advice: str) -> None:
    """Refuses a run that would overwrite a trained model which it cannot make again.

    `advice` is the flag that starts a new run from that model.
    """
    if not output.is_dir() or not weight_files(os.listdir(output)):
        return
    trained_steps = 0
    if (output / RESULTS_FILE).exists():
        trained_steps = read_result(output / RESULTS_FILE).get("steps", 0)
    if not resumed_step or trained_steps > max(resumed_step, last_step):
        raise MyT5Error(
            f"{output} holds a trained model but not the checkpoint to resume from, and resuming "
            f"would overwrite it. To train it further, pass {advice} {output} with another --output"
        )


def stored_run(output: Path) -> dict[str, Any] | None:
    """What `claim_run` has recorded in the folder, if anything."""
    for name in _RUN_FILES.values():
        path = output / name
        if path.exists():
            return check_format(read_json(path), _NEWEST_RUN_FORMAT_VERSION, path)
    return None


def claim_run(
    output: Path,
    kind: str,
    identity: dict[str, Any],
    defaults: dict[str, Any],
    format_version: int = RUN_FORMAT_VERSION,
    renewed: Sequence[str] = (),
) -> None:
    """Records what a new run is, or refuses to resume one that was something else.

    `identity` is all that must stay the same. `defaults` stand in for the settings that an earlier
    release did not record. The keys in `renewed` may differ, and their new values are recorded.
    """
    stored = stored_run(output)
    found = kind_of_run(stored, output / CHECKPOINTS_FOLDER)
    if found not in (None, kind):
        raise MyT5Error(f"cannot resume {output}, as it is a {found} run")
    if stored:
        updated = stored["identity"] | {key: identity[key] for key in renewed}
        check_resumable(output, updated, identity, defaults)
        if updated != stored["identity"]:
            version = max(format_version, stored["format_version"])
            write_json(output / _RUN_FILES[kind], stored | {"format_version": version, "identity": updated}, force=True)
    elif not found:
        # The folder marks it as a run, however soon it dies.
        (output / CHECKPOINTS_FOLDER).mkdir(parents=True, exist_ok=True)
        run = {"format_version": format_version, "kind": kind, "identity": identity}
        write_json(output / _RUN_FILES[kind], run)


def save_trained(
    accelerator: "Accelerator",
    model: "torch.nn.Module",
    tokenizer: "PreTrainedTokenizerBase",
    results: dict[str, Any],
    output: Path,
    inputs: SeenInputs | None = None,
) -> None:
    """Saves the model or adapter, with its tokenizer, results and card, and the hashes of its `inputs`.

    All processes must call this, as gathering sharded weights takes them all.
    """
    weights = accelerator.get_state_dict(model)
    if accelerator.is_main_process:
        model = accelerator.unwrap_model(model, keep_torch_compile=False)
        keeps_card = has_edited_card(output)
        kept_files = [CARD_FILE] if keeps_card else []
        with replace_checkpoint(output, force=True, keep=kept_files) as staged:
            _save_weights(model, weights, staged)
            save_tokenizer(tokenizer, staged)
            write_json(staged / RESULTS_FILE, results)
            if inputs:
                inputs.write(staged / TRAINING_INPUTS)
        if inputs:
            keep_out_of_pushes(output)
        # The card comes only once the model is safely in place.
        name = output.resolve().name
        if keeps_card:
            write_card(output, name, _GENERATED_CARD)
            message = f"kept your {output / CARD_FILE}; the new figures are in {_GENERATED_CARD}"
            warnings.warn(message, stacklevel=1)
        else:
            write_card(output, name)
    accelerator.wait_for_everyone()


def _save_weights(model: "PreTrainedModel", weights: "dict[str, torch.Tensor]", folder: Path) -> None:
    model.config.use_cache = True  # Trainer turns it off
    # torch.compile puts this into the names.
    weights = {name.replace("_orig_mod.", ""): tensor for name, tensor in weights.items()}
    if is_adapted(model):
        save_adapter(model, weights, folder)
        return
    for stack in ("encoder", "decoder"):
        # Gathering has made copies of the shared embeddings.
        if getattr(model, stack).embed_tokens.weight is model.shared.weight:
            weights.pop(f"{stack}.embed_tokens.weight", None)
    with quiet_transformers():
        model.save_pretrained(folder, state_dict=weights)
