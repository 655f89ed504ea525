base: pairs
task: ner
steps: 6000
batch_size: 128
