# The first stage of `myt5-mini`. A model finds out how to copy only after hundreds of steps, so those are small.
steps: 700
batch_size: 64
model: {size: mini}
data: {spelled_share: 0.75, validation_documents: 50, normalise: none}
objective: {kind: repair, input_length: 64, median_length: 10, mean_span_length: 4}
optimiser: {kind: muon, schedule: constant, learning_rate: 0.03, weight_decay: 0.01, max_gradient_norm: 1}
# bf16 is slow on a processor that lacks it. There, pass --set run.precision=fp32.
run: {precision: bf16, micro_batch_size: 128, validation_examples: 4, log_every_steps: 25, save_every_steps: 250}
