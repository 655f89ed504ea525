"""Bytes on disk: opening, decoding, table formats, recipes and safe writing."""
