"""One step of `myt5 adapt` with the shipped recipes, on random weights in folders of the real shapes and files.

Needs MYT5_REFERENCE_DATA, and for the large shape about 16 GB of memory and 20 GB of disk.
"""

import argparse
import gzip
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
from transformers.models.myt5.tokenization_myt5 import MyT5Tokenizer

from myt5_hf import create_model

TESTS = Path(__file__).parents[1]
sys.path[:0] = [str(TESTS), str(TESTS / "pretraining")]
from test_adapting import write_google_config  # noqa: E402

SHORT = ["batch_size=1", "objective.input_length=64", "run.validation_examples=1", "data.validation_documents=2"]


def check(family, size, data, folder):
    parent = write_google_config(folder / f"{family}-{size}", size)
    torch.save(create_model(size, "utf8").state_dict(), parent / "pytorch_model.bin")
    if family == "myt5":
        (maps := folder / "maps.json").write_bytes(gzip.decompress((data / "published/byte_maps.json.gz").read_bytes()))
        MyT5Tokenizer(str(maps)).save_pretrained(parent)
    command = ["adapt", parent, "--data", data / "corpus", "--languages", "tel_Telu", "--output", folder / "run"]
    command += ["--max-steps", "1", "--json", *(f"--set={setting}" for setting in SHORT)]
    results = json.loads(subprocess.check_output([sys.executable, "-m", "myt5_hf", *command]))
    config = json.loads((folder / "run/config.json").read_text())
    assert results["recipe"]["model"]["size"] == size and config["myt5_hf"]["inventory"]["name"] == "myte-204-v1"
    assert config["myt5_hf"]["adapted_from"]["inventory"] == ("released" if family == "myt5" else "utf8")
    print(f"{parent.name}: adapted, with a peak of {results['peak_memory_mb']:,.0f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=["myt5-small", "byt5-base", "byt5-large"])
    for model in parser.parse_args().models:
        with tempfile.TemporaryDirectory() as temporary:
            check(*model.split("-"), Path(os.environ["MYT5_REFERENCE_DATA"]), Path(temporary))
