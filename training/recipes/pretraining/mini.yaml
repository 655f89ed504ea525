# Hours on a CPU: the recipe of `tiny`, for five times the parameters.
base: tiny
steps: 10000
batch_size: 32
model: {size: mini}
optimiser: {learning_rate: 0.01, warmup_steps: 200}
run: {validate_every_steps: 1000, save_every_steps: 500}
