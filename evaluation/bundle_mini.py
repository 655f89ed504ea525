"""Copies a pretrained model into `model_cards/myt5-mini`, in bf16 and without its inventory. The card stays."""

import argparse
import shutil
from pathlib import Path

import torch

import myt5_hf
from myt5_hf.codec.codec import BUNDLED_NAME
from myt5_hf.hub.locations import MINI, mini_folder
from myt5_hf.model.checkpoint import TOKENIZER_CONFIG, forget, read_record, update_record


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trained", type=Path, help="the output of the last stage of pretraining")
    trained = parser.parse_args().trained

    model = myt5_hf.load_model(trained)
    assert read_record(model.config)["inventory"]["name"] == BUNDLED_NAME
    forget(model.config, "base_model")
    update_record(model.config, finetuning_recipe=MINI, licence="cc-by-sa-4.0")
    folder = mini_folder()
    model.to(torch.bfloat16).save_pretrained(folder)
    (folder / ".gitignore").unlink()
    (folder / "model.safetensors").chmod(0o644)  # safetensors lets only the owner read it
    model.config.dtype = torch.float32  # transformers loads weights in the type that the config names
    model.config.save_pretrained(folder)
    shutil.copyfile(trained / TOKENIZER_CONFIG, folder / TOKENIZER_CONFIG)


if __name__ == "__main__":
    main()
