"""`accelerate launch training/finetune.py ...` takes the arguments of `myt5 finetune`."""

import sys

from myt5_hf.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["finetune", *sys.argv[1:]]))
