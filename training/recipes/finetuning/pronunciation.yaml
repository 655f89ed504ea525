# Trains the mini model from scratch to pronounce words, with one model for all the languages.
# docs/how-to/8-pronunciation.md has the commands.
base: mini
steps: null
epochs: 14
spelled: true
# It splits Hangul syllables into their letters, and accents from theirs.
normalise: nfd
language_prefix: true
metric: exact_match
dropout: 0.05
label_smoothing: 0.1
average_checkpoints: 3
validation_examples: 60
optimiser: {learning_rate: 0.02, warmup_steps: 200}
run: {validate_every_steps: 850}
