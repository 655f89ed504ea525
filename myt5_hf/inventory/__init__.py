"""Building and extending inventories."""
