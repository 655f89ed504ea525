"""The command `myt5`: arguments and printing. The work itself is done in `myt5_hf.api` and below.

Start with `main.py`. Each command has a module of its name, whose docstring is its line in `myt5 --help`.
`options.py`, `data_options.py` and `generation_options.py` hold the flags that several commands share.
"""
