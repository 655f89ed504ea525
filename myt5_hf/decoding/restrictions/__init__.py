"""Restricts what a model may write, whatever its weights are. Nothing here needs torch.

`rules.py` says which texts are allowed for an input, character by character. `tokens.py` turns such a rule into the
tokens that may come next, with or without codes. `choosing.py` picks the rule that the settings ask for.
"""
