# Minutes on a CPU. Short spans, because a model this small learns from near context only.
steps: 3000
batch_size: 16
model: {size: tiny}
data: {validation_documents: 100}
objective: {input_length: 128, noise_density: 0.25, mean_span_length: 8}
optimiser: {kind: adamw_scaled, schedule: cosine, learning_rate: 0.02, warmup_steps: 100, max_gradient_norm: 1}
run: {precision: fp32, log_every_steps: 50, validate_every_steps: 500, save_every_steps: 250}
