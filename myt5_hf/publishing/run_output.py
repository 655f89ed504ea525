"""The output folder of a training run, which ends up ready to load and push."""

import os
import warnings
from pathlib import Path
from typing import Any

from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import finish_replacing, is_empty, write_json
from myt5_hf.files.recipes import check_resumable
from myt5_hf.files.records import RESULTS_FILE, check_format, read_json, read_result
from myt5_hf.model.adapters import is_adapted, save_adapter
from myt5_hf.model.checkpoint import CARD_FILE, replace_checkpoint, weight_files
from myt5_hf.publishing.cards import has_edited_card, write_card
from myt5_hf.tokenizer.tokenizer import save_tokenizer

CHECKPOINTS_FOLDER = "checkpoints"
_RUN_FILES = {"pretraining": "run.json", "finetuning": f"{CHECKPOINTS_FOLDER}/run.json"}
RUN_FORMAT_VERSION = 1
_NEW_CARD = "README.generated.md"


def check_output(output: Path, resume: bool) -> None:
    finish_replacing(output)
    is_run = (output / CHECKPOINTS_FOLDER).is_dir()
    if output.is_file() or (output.is_dir() and not is_empty(output) and not (resume and is_run)):
        advice = "pass --resume to go on with it" if is_run else "choose another output folder"
        raise MyT5Error(f"{output} is not empty; {advice}")


def stored_run(output: Path) -> dict[str, Any] | None:
    path = next(filter(Path.exists, (output / name for name in _RUN_FILES.values())), None)
    return check_format(read_json(path), RUN_FORMAT_VERSION, path) if path else None


def claim_run(output: Path, kind: str, identity: dict[str, Any], defaults: dict[str, Any]) -> None:
    """Records what the run is, or refuses to go on with another. `identity` is all that must stay the same."""
    stored = stored_run(output)
    # The first release wrote this file for fine-tuning only, and without a kind.
    older_pretraining = stored is None and any((output / CHECKPOINTS_FOLDER).glob("step-*"))
    found = "pretraining" if older_pretraining else stored.get("kind", "finetuning") if stored else kind
    if found != kind:
        raise MyT5Error(f"cannot resume {output}, as it is a {found} run")
    if stored:
        check_resumable(output, stored["identity"], identity, defaults)
    elif not older_pretraining:
        run = {"format_version": RUN_FORMAT_VERSION, "kind": kind, "identity": identity}
        (output / CHECKPOINTS_FOLDER).mkdir(parents=True, exist_ok=True)  # marks it as a run, however soon it dies
        write_json(output / _RUN_FILES[kind], run)


def protect_model(output: Path, resumed_step: int, last_step: int, advice: str) -> None:
    """Refuses a run that would put a model in the place of one that it cannot make again."""
    if not output.is_dir() or not weight_files(os.listdir(output)):
        return
    reached = read_result(output / RESULTS_FILE).get("steps", 0) if (output / RESULTS_FILE).exists() else 0
    if not resumed_step or reached > max(resumed_step, last_step):
        raise MyT5Error(
            f"{output} holds a trained model but not the checkpoint to go on from, and resuming would overwrite it. "
            f"To train it further, pass {advice} {output} with another --output"
        )


def save_trained(accelerator: Any, model: Any, tokenizer: Any, results: dict[str, Any], output: Path) -> None:
    """All processes must call this, as gathering sharded weights takes them all."""
    weights = accelerator.get_state_dict(model)
    if accelerator.is_main_process:
        model = accelerator.unwrap_model(model, keep_torch_compile=False)
        model.config.use_cache = True  # Trainer turns it off
        weights = {name.replace("_orig_mod.", ""): tensor for name, tensor in weights.items()}
        edited = has_edited_card(output)
        with replace_checkpoint(output, force=True, keep=[CARD_FILE] if edited else []) as folder:
            (save_adapter if is_adapted(model) else _save_whole)(model, weights, folder)
            save_tokenizer(tokenizer, folder)
            write_json(folder / RESULTS_FILE, results)
            write_card(folder, output.resolve().name)
            if edited:
                (folder / CARD_FILE).rename(folder / _NEW_CARD)
                warnings.warn(f"kept your {output / CARD_FILE}; the new figures are in {_NEW_CARD}", stacklevel=1)
    accelerator.wait_for_everyone()


def _save_whole(model: Any, weights: dict[str, Any], folder: Path) -> None:
    for stack in ("encoder", "decoder"):
        if getattr(model, stack).embed_tokens.weight is model.shared.weight:  # gathering makes it a copy
            weights.pop(f"{stack}.embed_tokens.weight", None)
    model.save_pretrained(folder, state_dict=weights)
