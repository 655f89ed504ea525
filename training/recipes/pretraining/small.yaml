# MyT5-small as the paper trained it, on the bundled inventory unless --byte-maps names another.
# With `encoding: utf8` it is the paper's ByT5 baseline.
encoding: myte
steps: 250000
batch_size: 256
z_loss: 1e-4
model: {size: small, dropout: 0}
objective: {kind: span_corruption, input_length: 1024, noise_density: 0.15, mean_span_length: 20}
optimiser: {kind: adafactor, schedule: inverse_sqrt, learning_rate: 0.01, warmup_steps: 10000}
run: {micro_batch_size: 16, precision: bf16}
data:
  sampling: power
  sampling_exponent: 0.3
  dataset:
    path: allenai/c4
    data_files: multilingual/c4-{language}.tfrecord-*.json.gz
    languages: [af, am, ar, az, be, bg, bn, ca, ceb, co, cs, cy, da, de, el, en, eo, es, et, eu, fa, fi, fil, fr, fy,
      ga, gd, gl, gu, ha, haw, hi, hmn, ht, hu, hy, id, ig, is, it, iw, ja, jv, ka, kk, km, kn, ko, ku, ky, la, lb, lo,
      lt, lv, mg, mi, mk, ml, mn, mr, ms, mt, my, ne, nl, no, ny, pa, pl, ps, pt, ro, ru, sd, si, sk, sl, sm, sn, so,
      sq, sr, st, su, sv, sw, ta, te, tg, th, tr, uk, ur, uz, vi, xh, yi, yo, zh, zu]
