"""The benchmarks of `myt5 bench`, a module for each.

`tokenizer` and `pipeline` compare us with transformers' own `MyT5Tokenizer` (`stock` in results). `generation`
times the ways to generate that are in `contenders`. `inference` compares MyT5 with ByT5 by
language. `finetuning` compares our training with plain `Seq2SeqTrainer`. `gpu` checks and times all of it on
one card. `timing` has what they share.
"""
