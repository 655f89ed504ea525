"""Scores for models, and measures for encodings.

Start with `metrics`, which has those of the tasks. `evaluation` generates for a whole task and
applies them, and `worst_examples` shows what went wrong. `evaluate_modules` offers the metrics to the
`evaluate` library, and `unknown_tokens` tells how much a subword tokenizer loses. `parity` and `bpeb`
measure parallel text, and `intervals` has the bootstrap that they all share.
"""
