"""Pulling, pushing and model cards."""
