# For `myt5 adapt` on a CPU: a fifth of the steps of `mini`, at twice its rate.
base: mini
steps: 2000
optimiser: {learning_rate: 0.02, warmup_steps: 20}
run: {validate_every_steps: 250}
