# Trains the mini model from scratch on a CPU, for short pairs such as words and their pronunciations:
#   myt5 init start --size mini
#   myt5 finetune --task pairs --model start --recipe mini --spelled --data words/ --output trained
base: pairs
steps: 4000
batch_size: 64
dropout: 0.1
# A whole batch is one pass, which is fastest. These limits keep that within a laptop's memory.
max_input_tokens: 256
max_target_tokens: 256
run: {micro_batch_size: 64}
optimiser: {kind: adamw_scaled, schedule: cosine, learning_rate: 0.01, warmup_steps: 100, max_gradient_norm: 1}
