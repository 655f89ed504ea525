# Your own input and target pairs, with the paper's optimiser. The four tasks build on this.
task: pairs
steps: 1000
batch_size: 64
dropout: 0.1
# The paper gives the rate and the decay, but not when the decay starts.
optimiser: {kind: adafactor, schedule: inverse_sqrt, learning_rate: 1e-3, warmup_steps: 1000}
