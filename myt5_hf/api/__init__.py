"""A function for each job, as `myt5_hf` exports it and as the commands call it.

These modules check arguments and put the lower packages together. Start with `training.py` for `pretrain`, `adapt`
and `finetune`, or `scores.py` for `score` and `evaluate`. `results.py` declares what they return.
"""
