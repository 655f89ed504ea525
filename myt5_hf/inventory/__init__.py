"""Builds and extends inventories. It imports neither transformers nor torch.

Start with `build`, which calls the rest in order. `recipe` has the settings, and `sources` reads
the text. `unicode_rules` makes the decompose map. `morphology` finds morphs with Morfessor,
`candidates` proposes runs of them, and `selection` decides which get a code. `scripts` has the
script groups, and `summary` describes the result. `own_data` makes sources of `--data`.

A build must give the same file in every release, so the order of sums here must not change.
"""
