"""The model: its sizes and class, checkpoint folders, adapters and devices.

Start with `checkpoint`, which says what a folder holds, and `loading`, which loads it. `untied_t5`
is the model class, and `creating` makes a new model. `auto` and `tagging` plug into transformers.
`devices`, `batching` and `out_of_memory` serve all that runs a model.
"""
