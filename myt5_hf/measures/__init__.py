"""Lengths, BPEB, benchmarks and the report."""
