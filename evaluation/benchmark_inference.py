"""Takes the arguments of `myt5 bench inference`."""

import sys

from myt5_hf.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["bench", "inference", *sys.argv[1:]]))
