"""Byte maps and the rewriter that applies them. Imports neither transformers nor torch."""
