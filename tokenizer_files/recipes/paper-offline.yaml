# The paper's method on the reference corpus and word lists, in place of Wikipedia.
base: paper
name: paper-offline
languages: [tel_Telu, kor_Hang, rus_Cyrl, arb_Arab, ces_Latn, eng_Latn]
sources:
  - {kind: text, path: "${MYT5_REFERENCE_DATA}/corpus/{language}.txt.xz"}
  - {kind: frequencies, path: "${MYT5_REFERENCE_DATA}/wordlists/{language}.tsv.xz"}
