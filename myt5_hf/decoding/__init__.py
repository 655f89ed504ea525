"""Generation, with a torch model or with a CTranslate2 export.

Start at `texts.py`: it has `generate`, which batches texts and gives them to one of two back ends.
`settings.py` holds the options, and `stops.py` decides where an output ends.
For long inputs, `lengths.py` has the limits, `chunks.py` cuts a text into pieces, and `chunked.py` runs them.

- torch: `torch_batches.py` chooses between `search.py`, for greedy search and sampling, and `beams.py`.
  They use `encoder.py`, `decoders.py`, `projections.py`, `scores.py`, `drafts.py` and `constraints.py`.
- CTranslate2: `exported.py`, with `exported_beams.py`. They import neither torch nor transformers.
- Both rank beams by `beam_rules.py`.

`infill.py` fills gaps in a text, and `progress_file.py` lets an interrupted run resume.
"""
