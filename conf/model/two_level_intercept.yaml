# @package _global_
defaults:
  - override /proposal: two_level
  - override /data: groups

model:
  _target_: aisle.models.random_intercept.TwoLevelIntercept
  prior_sd: 5.0

K: 8
local_K: 16
steps: 600
evaluation_K: 1000
dtype: float64
optimiser:
  schedule: cosine
  rate: 0.05
  betas: [0.9, 0.95] # the first gradients are far larger than the later ones
