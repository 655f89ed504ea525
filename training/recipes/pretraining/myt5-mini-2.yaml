# The second stage of `myt5-mini`, with passages of all lengths. Pass the first one's output as --init-from.
# The third stage started from the weights of --max-steps 2250.
base: myt5-mini-1
seed: 1
steps: 3100
batch_size: 96
objective: {input_length: 768, median_length: 20, typo_rate: 0.1, noise_density: 0.2, damage: {masks: 0.5}}
optimiser: {schedule: cosine, learning_rate: 0.025, warmup_steps: 20}
