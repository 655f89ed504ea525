# The last stage of `myt5-mini`. Pass the second one's output as --init-from.
# Its passages are longer, since a spelled sentence in a three-byte script has 400 tokens or more.
base: myt5-mini-2
seed: 2
steps: 4200
batch_size: 40
objective: {input_length: 1024, median_length: 64}
optimiser: {learning_rate: 0.015}
