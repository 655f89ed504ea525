"""Fine-tuning with transformers' `Seq2SeqTrainer`.

Start with `run`, which goes from a checkpoint and data to a saved model. `recipe` has the settings.
`training_data` reads the splits, and `features` encodes them and fixes their order. `trainer` sets
up the Trainer, and `progress` is what the user sees of it. `spelled_choice` applies `--spelled`.
"""
