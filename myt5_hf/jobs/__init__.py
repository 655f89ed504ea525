"""The settings class of each job. Its fields are the function's arguments and the command's flags.

`myt5_hf/settings.py` says how a field is declared, and `shared.py` has the groups that several jobs inherit. What a
job does with its settings is in `myt5_hf.api`.
"""
