#!/usr/bin/env bash
# Makes the files in results/ and the figures in docs/figures again. Name parts to run only those.
set -euo pipefail
cd "$(dirname "$0")/.."
data=${MYT5_REFERENCE_DATA:?set it to the folder of reference data}
flores=$data/flores200_dataset.tar.gz
released=$data/published/byte_maps.json.gz
results=evaluation/results

lengths() {
  myt5 parity --flores "$flores" --force -o $results/parity-bundled.json
  myt5 parity --flores "$flores" --force -o $results/parity-released.json --byte-maps "$released"
}

inventories() {
  myt5 inventory build --recipe paper-offline --force -o runs/paper.json
  myt5 inventory extend --recipe six-scripts --force -o runs/extended.json --byte-maps "$released"
  myt5 parity --flores "$flores" --force --byte-maps runs/paper.json --csv $results/lengths-paper-recipe.csv \
    --languages ces_Latn,rus_Cyrl,arb_Arab,tel_Telu,kor_Hang
  myt5 parity --flores "$flores" --force --byte-maps runs/extended.json --csv $results/lengths-extended.csv
}

wide() {
  python evaluation/wide_inventory.py settings
  python evaluation/wide_inventory.py report
}

tokenizer() {
  for maps in released bundled; do
    options=(--force)
    [ $maps = released ] && options+=(--byte-maps "$released")
    myt5 bench tokenizer --flores "$flores" -o $results/tokenizer-$maps.json "${options[@]}"
    myt5 bench pipeline --data "$data/corpus" -o $results/pipeline-$maps.json "${options[@]}" \
      --languages eng_Latn,deu_Latn,rus_Cyrl,arb_Arab,hin_Deva,tel_Telu,zho_Hans,amh_Ethi
  done
}

training() {
  export OMP_NUM_THREADS=1
  myt5 pretrain --recipe tiny --data "$data/corpus" --output runs/tiny --resume \
    --languages eng_Latn,deu_Latn,spa_Latn,fra_Latn,hin_Deva,tha_Thai,ell_Grek,amh_Ethi
  cp runs/tiny/results.json $results/pretraining-tiny.json
  python evaluation/tiny_tasks.py runs/tiny
  python evaluation/compare_encodings.py
  python evaluation/compare_tasks.py
  rm -f $results/adaptation-trials.json
  python evaluation/adaptation_trials.py
  unset OMP_NUM_THREADS
}

finetuning_costs() {
  python evaluation/finetuning_costs.py
  python evaluation/memory_on_cards.py
  python evaluation/spelling_costs.py
  myt5 bench finetune --data "$data/as_published/sigmorphon2020_g2p" --force -o $results/finetuning-speed.json
}

pronunciation() {
  OMP_NUM_THREADS=1 python evaluation/pronunciation.py encodings train test
}

mini() {
  OMP_NUM_THREADS=1 python evaluation/mini_trials.py
  OMP_NUM_THREADS=2 python evaluation/mini_scores.py copying inflection pronunciation accents ner parsing --test
  OMP_NUM_THREADS=1 python evaluation/onnx_exports.py tokenizer outputs
}

small_step() {
  myt5 pretrain --recipe small --data "$data/corpus" --languages eng_Latn,tel_Telu --output runs/small-step --resume \
    --max-steps 1 --set batch_size=4 --set run.micro_batch_size=1 --set run.validation_examples=1
  cp runs/small-step/results.json $results/pretraining-small-step.json
}

data_costs() {
  python evaluation/data_costs.py
  python evaluation/tiny_step.py
}

generation_languages=eng_Latn,deu_Latn,fin_Latn,swh_Latn,vie_Latn,tur_Latn,rus_Cyrl,arb_Arab,hin_Deva,tel_Telu,mya_Mymr,zho_Hans,amh_Ethi

generation() {
  options=(--flores "$flores" --byte-maps "$released" --force --languages "$generation_languages")
  myt5 bench generate "${options[@]}" -o $results/generate-small.json --sentences 16 --batches 3 --batch-size 12
  myt5 bench generate "${options[@]}" -o $results/generate-large.json --sentences 6 --batches 0 --size large \
    --contenders layers,ours,drafts
  myt5 bench generate --flores "$flores" --force -o $results/generate-restricted.json --size mini --sentences 48 --batches 16 \
    --contenders ours,restricted,drafts,restricted-drafts
}

# A processor without AVX-512 has results of its own.
against_ctranslate2() {
  suffix=-avx2
  if grep -q avx512f /proc/cpuinfo; then suffix=; fi
  options=(--flores "$flores" --byte-maps "$released" --force --languages "$generation_languages"
    --contenders ctranslate2-fp32,ours --sentences 16 --batches 5 --batch-size 12)
  myt5 bench generate "${options[@]}" -o "$results/generate-greedy$suffix.json"
  myt5 bench generate "${options[@]}" -o "$results/generate-beams$suffix.json" --num-beams 4
}

typos() {
  python evaluation/typo_corrector.py
}

inference() {
  run=(myt5 bench inference --recipe cpu --force)
  "${run[@]}" -o $results/inference-small.json --modes forward
  "${run[@]}" -o $results/inference-small-generate.json --modes generate
  "${run[@]}" -o $results/inference-large.json --modes forward --size large --languages eng_Latn,rus_Cyrl,tel_Telu
  "${run[@]}" -o $results/inference-tasks.json --tasks-data "$data/tasks" --sentences 4 \
    --set flores=null --set "task_languages=[sw, am, de, hi, te]"
}

figures() {
  myt5 report --force -o runs/report $results/{parity,bpeb,semantic,tokenizer}-*.json \
    $results/inference-{small,small-generate,large,tasks}.json
  mkdir -p docs/figures
  cp runs/report/{lengths,parity,compression,bpeb-bits,bpeb-bits-change}.png docs/figures
  cp runs/report/time-change-1-forward.png docs/figures/time-change.png
}

all="lengths inventories wide tokenizer training pronunciation mini finetuning_costs small_step data_costs generation"
all+=" against_ctranslate2 typos inference figures"
for part in ${@:-$all}; do
  "$part"
done
