"""What pretraining and fine-tuning share.

Start with `schedules`, which has an optimiser's settings and learning rate, and then `optimisers`.
`run_setup` settles the precision, the processes and the loading of checkpoints. `divergence` stops
a run whose numbers are no longer finite. `fused_layers` trains narrow models faster on a CPU,
and `packed_stacks` spares them the padding of fine-tuning.

`micro_batches` fits a run to the device, by the estimates of `memory` and within `memory_settings`.
"""
