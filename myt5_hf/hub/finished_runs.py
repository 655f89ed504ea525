"""The output folder of a training run, which ends up ready to load and push."""

from pathlib import Path
from typing import Any

from myt5_hf.errors import MyT5Error
from myt5_hf.hub.cards import write_card
from myt5_hf.inputs.outputs import write_folder, write_json
from myt5_hf.inputs.results import RESULTS_FILE
from myt5_hf.tokenizer.portability import save_tokenizer

CHECKPOINTS_FOLDER = "checkpoints"


def check_output(output: Path, resume: bool) -> None:
    is_run = (output / CHECKPOINTS_FOLDER).is_dir()
    if output.is_file() or (output.is_dir() and any(output.iterdir()) and not (resume and is_run)):
        advice = "pass --resume to go on with it" if is_run else "choose another output folder"
        raise MyT5Error(f"{output} is not empty; {advice}")


def save_trained(accelerator: Any, model: Any, tokenizer: Any, results: dict[str, Any], output: Path) -> None:
    """All processes must call this, as gathering sharded weights takes them all."""
    weights = accelerator.get_state_dict(model)
    if accelerator.is_main_process:
        model = accelerator.unwrap_model(model, keep_torch_compile=False)
        model.config.use_cache = True  # Trainer turns it off
        weights = {name.replace("_orig_mod.", ""): tensor for name, tensor in weights.items()}
        for alias in ("encoder.embed_tokens.weight", "decoder.embed_tokens.weight"):  # gathering makes them copies
            weights.pop(alias, None)
        with write_folder(output, force=True) as folder:
            model.save_pretrained(folder, state_dict=weights)
            save_tokenizer(tokenizer, folder)
            write_json(folder / RESULTS_FILE, results)
            write_card(folder, output.resolve().name)
    accelerator.wait_for_everyone()
