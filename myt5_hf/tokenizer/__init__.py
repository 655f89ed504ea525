"""The transformers tokenizer, its registration and streaming."""
