# @package _global_
# The schedule of Burda et al. (2016): 3,280 epochs of 2,980 steps. Add model=vae_two_layer
# for their second architecture.
defaults:
  - override /model: vae
  - override /estimator: iwae

batch_size: 20
steps: 9774400
optimiser:
  rate: 0.001
  schedule: burda
  eps: 1.0e-4
tracking:
  experiment: burda
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      K: 1,5,50
