"""Metrics, intervals, parity and BPEB."""
