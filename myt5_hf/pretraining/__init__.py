"""Pretraining with Accelerate, and adapting a model to another inventory.

Start with `recipe` (the settings) and `run` (the loop). The rest serves the loop:

- Text is found by `corpora`, and read by `readers` and `remote_readers`.
- A `mixture` of languages makes the batches, from text (`streamed`) or from shards (`prepared`).
  `objectives` turns rows of ids into inputs and labels, and `data_feed` brings them to each process.
- `starting_point` gives the model, `steps` updates and validates it, `training_state` saves and
  restores it, and `monitor` reports on it.
- `adaptation`, `dry_run` and `collators` are `myt5 adapt`, `--dry-run` and the objectives for Trainer.
"""
