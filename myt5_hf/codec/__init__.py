"""The MYTE encoding: text to bytes and back. It imports neither transformers nor torch.

Start with `reference.Rewriter`, which is the whole algorithm in plain Python, and then `codec`,
which applies it to text. `backend` chooses between that and the same thing in C, in `native/`.

`layout` has the fixed numbers, `rules` the form of rules in memory and `byte_maps` their file.
`grammar` says which bytes may come next, `lines` serves `myt5 encode` and `myt5 decode`, and
`unicode_form` converts text to NFC or NFD.
"""
