steps: 6000
batch_size: 128
model: {size: mini}
data: {sampling_exponent: 0.3, spelled_share: 0.75, validation_documents: 50, normalise: none}
objective: {kind: repair, input_length: 512, median_length: 20, mean_span_length: 4}
optimiser: {kind: muon, schedule: cosine, learning_rate: 0.02, warmup_steps: 50, max_gradient_norm: 1}
run: {precision: bf16, micro_batch_size: 128, validation_examples: 4, log_every_steps: 25, validate_every_steps: 2000, save_every_steps: 250}
