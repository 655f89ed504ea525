"""Corpora that `myt5 prepare` has encoded once, so that training needs no network.

Start with `shards`, which describes the folder. `writing` makes one: it follows a `plan`, and runs
`encoding_jobs` side by side. `reading` makes batches from one, in the order that `shuffle` gives.
Nothing here imports torch.
"""
