"""`myt5 bench gpu`: checks and times the package on one card, without a network, data or released weights.

Start at `run`, which has the parts in order. `workload` says how large they are. `agreement` compares
results with the CPU's, `card` measures the card and the memory, and `speed` sets us beside transformers.
"""
