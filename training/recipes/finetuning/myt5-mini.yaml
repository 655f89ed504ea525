# What `myt5-mini` and the models made from it are fine-tuned with, for any --task, unless --recipe names another.
base: pairs
steps: null
minutes: 5
batch_size: 16
spelled: true
# In runs this short, dropout much slows the learning of sentences, and does little for words.
dropout: 0
max_input_tokens: 1024
max_target_tokens: 512
run: {micro_batch_size: 32, precision: fastest}
optimiser: {kind: adamw_scaled, schedule: cosine, learning_rate: 0.014, warmup_steps: 50, max_gradient_norm: 1}
