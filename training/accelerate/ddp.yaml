# One machine. Set num_processes to its GPUs; batch_size must divide among them.
compute_environment: LOCAL_MACHINE
distributed_type: MULTI_GPU
num_machines: 1
num_processes: 8
