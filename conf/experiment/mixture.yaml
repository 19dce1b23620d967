# @package _global_
# The comparison of Le et al. (2019).
defaults:
  - override /model: mixture

tracking:
  experiment: mixture
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      estimator: rws,vimco
      K: 2,5,10,20
