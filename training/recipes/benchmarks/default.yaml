# What `myt5 bench inference` does unless flags say otherwise.
sentences: 16
batch_size: 16
repeats: 3
