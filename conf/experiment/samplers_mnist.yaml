# @package _global_
# The samplers beside the paper's estimators at equal cost, on a small VAE. The images are few and
# fixed, so that a retained particle meets its row again.
defaults:
  - override /model: vae

model:
  hidden: 50
proposal:
  hidden: 50
data:
  binarisation: static
  train_rows: 3000
  validation_rows: 200
  test_rows: 500
K: 8
D: 10
batch_size: 50
particle_budget: 12000
evaluation_K: 200
optimiser:
  rate: 0.008
tracking:
  experiment: samplers_mnist
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 0,1,2
      estimator: iwae_dreg,aisle_kl,rws
      sampler: independent,antithetic,sobol,retained,annealed
