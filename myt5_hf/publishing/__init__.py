"""Getting checkpoints in and out: pulling, pushing, exporting, model cards, and a run's output.

Start with `transfer` for the Hub, or with `run_output` for the folder that training leaves.
"""
