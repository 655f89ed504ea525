"""Pretraining with Accelerate."""
