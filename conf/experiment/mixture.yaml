# @package _global_
# The comparison of Le et al. (2019), at a third of their 100,000 steps.
defaults:
  - override /model: mixture

steps: 33000
evaluation_K: 1000
tracking:
  experiment: mixture
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      estimator: rws,vimco
      K: 2,5,10,20
