base: pairs
task: semantic_parsing
steps: 1000
run: {validate_every_steps: 100}
