"""What a file means: its split and language, its columns, and the examples or documents in it.

Start with `examples`, which opens one split of a task's data. It finds the files by `splits`, and
reads their rows by `columns`. `documents` does the same for corpora, `parallel` for parallel text, and
`word_lists` for word lists. `file_names` has the rules by which they all read a path. The formats
themselves are the business of `myt5_hf.files`.
"""
