"""What `myt5 demo` shows, all without the network.

`tour` takes a few sentences through the tokenizer and an untrained model. `dates` trains the tiny
model from nothing, for `--train`.
"""
