"""Fine-tuning with transformers' `Seq2SeqTrainer`.

Start with `run`, which goes from a checkpoint and data to a saved model. `recipe` has the settings,
and `plan` settles the run's length. `training_data` reads the splits, and `features` encodes them
and fixes their order. `spelled_choice` applies `--spelled`.

`trainer` and `trainer_arguments` set up the Trainer. `fitted_trainer` divides its batches into
passes that fit the memory, `fast_cpu` speeds it up for narrow models, and `progress` is what the
user sees of it. `best_checkpoint` chooses among checkpoints or averages them, and `resuming`
recognises and extends an earlier run.
"""
