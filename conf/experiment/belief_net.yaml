# @package _global_
# The sigmoid belief network, under the two estimators made for it.
defaults:
  - override /model: sigmoid_belief_net

data:
  test_rows: 2000
evaluation_K: 1000
tracking:
  experiment: belief_net
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      estimator: rws,vimco
