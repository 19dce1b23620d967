# One Slurm array for each 1,000 jobs. It needs the `slurm` extra and an MLflow server.
defaults:
  - submitit_slurm

name: aisle
cpus_per_task: 4
timeout_min: 240
array_parallelism: 64
max_num_timeout: 20 # a job that runs out of time saves, requeues and resumes
