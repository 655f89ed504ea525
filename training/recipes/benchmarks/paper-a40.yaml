# The paper's set-up: the large models' teacher-forced pass over FLORES devtest, on one A40. Add --flores.
# The paper states neither its batch size nor its number type; these two are assumptions.
# Its ByT5 was retrained and is replaced here by Google's, which has the same shape.
model: myt5-large
baseline: google/byt5-large
device: cuda
dtype: fp32
batch_size: 1
modes: [forward]
sentences: 1012
