base: pairs
task: translation
steps: 10000
max_target_tokens: 1024
