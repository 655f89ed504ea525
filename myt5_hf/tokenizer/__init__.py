"""`MyT5Tokenizer`, the transformers tokenizer on top of `codec`. Start with `tokenizer`.

A call becomes a `Request` (`encoding`). `batches` answers plain texts directly. Any other call is
encoded side by side (`encoding`), cut into rows (`truncation`), and can be asked for words and
offsets (`alignment`). `vocabulary` has token names and added tokens, `streaming` the streamers for
`generate`, and `plain` what works with any tokenizer, without importing transformers.

It must give the same ids as transformers' own `MyT5Tokenizer`.
"""
