"""What a file means: its split and language, its columns, and the examples or documents in it.

Start with `examples`, which opens one split of a task's data. It finds the files by `splits`, reads their
rows by `columns`, and divides them by `held_out`. `corpus_folders` and `documents` do the same for corpora,
`parallel` for parallel text, and `word_lists` for word lists. `path_rules` says how a path becomes a
language, and `earlier_rules` how it did in earlier releases. The formats themselves are the business of
`myt5_hf.files`.
"""
