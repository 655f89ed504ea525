"""Generation, with a torch model or with a CTranslate2 export.

Start at `texts.py`: it has `generate`, which batches texts and gives them to one of two back ends.
`settings.py` holds the options, and `stops.py` decides where an output ends.
For long inputs, `lengths.py` has the limits, and `chunks.py` cuts a text into pieces and joins their outputs.

- torch: `torch_batches.py` chooses between `search.py`, for greedy search and sampling, and `beams.py`.
  They use `encoder.py`, `decoders.py`, `projections.py`, `processors.py`, `drafts.py` and `constraints.py`.
  On a CPU, `compiled.py` runs the decoder's passes in C, and on a GPU `replay.py` as graphs.
- CTranslate2: `exported.py`, with `exported_beams.py`. They import neither torch nor transformers.
- Both rank beams by `beam_rules.py`.

`infill.py` fills gaps in a text, `streamers.py` shows an output as it grows, and `progress_file.py` lets an
interrupted run resume.
"""
