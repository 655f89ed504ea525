# For the tiny model on a CPU, with any --task. It needs a far higher rate than the paper's models.
base: pairs
batch_size: 16
dropout: 0
optimiser: {kind: adamw_scaled, schedule: cosine, learning_rate: 0.02, warmup_steps: 20, max_gradient_norm: 1}
