"""The command `myt5`: arguments and printing. The work itself is done in `myt5_hf.api` and below.

Start with `main.py`. Each command has a module of its name, whose first line is its line in `myt5 --help`. `flags.py`
makes its flags from its settings class, which is in `myt5_hf.jobs` if a function shares it.
"""
