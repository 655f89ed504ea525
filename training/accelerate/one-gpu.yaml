# Precision is set by the recipe (run.precision), here and in the other configs.
compute_environment: LOCAL_MACHINE
distributed_type: "NO"
num_machines: 1
num_processes: 1
