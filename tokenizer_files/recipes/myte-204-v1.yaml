# The bundled inventory. CREDITS.md describes the three sources.
name: myte-204-v1
decompose: capitals
sources:
  - {kind: text, path: "${MYT5_REFERENCE_DATA}/corpus/{language}.txt.xz"}
  - {kind: frequencies, path: "${MYT5_REFERENCE_DATA}/wordlists/{language}.tsv.xz", weight: 0.3}
  - {kind: parallel, path: "${MYT5_REFERENCE_DATA}/flores200_dataset.tar.gz", split: dev, weight: 12}
lexicon: {words: 6000, fold_case: true}
# Fewer and shorter morphs than the paper's, because runs of them are candidates too.
morfessor: {atoms: characters, morphs: 1500, counts: types, max_epochs: 4, tolerance: 0.15}
selection:
  method: savings
  rules: 598000  # with the decompose rules, under 600,000
  candidates_per_language: 36000
  rounds: 14
  balancing_rounds: 11
