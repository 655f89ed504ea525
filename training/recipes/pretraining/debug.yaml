# Ten steps, to see that a set-up works.
base: tiny
steps: 10
batch_size: 4
data: {validation_documents: 10}
objective: {input_length: 48}
optimiser: {warmup_steps: 2}
run: {log_every_steps: 1, validate_every_steps: 5, save_every_steps: 5, validation_examples: 3}
