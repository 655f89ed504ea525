"""Model sizes, checkpoints and generation."""
