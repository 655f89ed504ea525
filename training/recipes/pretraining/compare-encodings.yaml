# One arm of evaluation/compare_encodings.py. The arms differ in their encoding alone, so their compute is equal.
base: tiny
steps: 5500
batch_size: 8
objective: {kind: prefix_lm, input_length: 256, empty_prefix_share: 0.75}
run: {precision: bf16, validate_every_steps: 1000}
data:
  languages: [eng_Latn, deu_Latn, swh_Latn, vie_Latn, rus_Cyrl, ell_Grek, arb_Arab, hin_Deva, tel_Telu, mya_Mymr,
    zho_Hans, amh_Ethi]
