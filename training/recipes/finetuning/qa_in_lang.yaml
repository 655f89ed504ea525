base: pairs
task: qa_in_lang
steps: 6500
max_input_tokens: 2048
run: {micro_batch_size: 4}
