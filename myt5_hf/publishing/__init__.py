"""Getting checkpoints in and out: pulling, pushing, exporting, model cards, and a run's output.

Start with `pulling` and `pushing` for the Hub, or `run_output` for the folder that training leaves.
"""
