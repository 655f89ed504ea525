"""Pull, push, export and model cards."""
