"""Scores for models, and measures for encodings.

Start with `metrics`, which has the XTREME-UP metrics; `evaluation` generates for a whole task and
applies them. `evaluate_modules` offers them to the `evaluate` library, and `unknown_tokens` tells
how much a subword tokenizer loses. `parity` and `bpeb` measure parallel text, and `intervals` has
the bootstrap that they share.
"""
