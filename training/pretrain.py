"""`accelerate launch training/pretrain.py ...` takes the arguments of `myt5 pretrain`."""

import sys

from myt5_hf.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["pretrain", *sys.argv[1:]]))
