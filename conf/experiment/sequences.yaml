# @package _global_
# The three gradients of a particle filter, on a model whose posterior is known.
defaults:
  - override /model: linear_gaussian

tracking:
  experiment: sequences
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 0,1,2
      ++model.length: 10,40
      estimator: iwae,rws,aisle_kl
      K: 4,16,64
