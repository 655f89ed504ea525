"""Bytes on disk: opening and decoding files, table formats, recipes, and writing safely.

Reading is built in layers: `streams` gives bytes, `text` gives lines, and `formats` opens any file as a `table.Table`
with the help of one module for each family of formats. Start with `formats`. `outputs` does all writing. What a
file means, such as its language or split, is the business of `myt5_hf.data`.
"""
