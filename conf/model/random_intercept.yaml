# @package _global_
defaults:
  - override /proposal: intercept
  - override /data: groups

model:
  _target_: aisle.models.random_intercept.RandomIntercept

K: 64
batch_size: 512
steps: 600
dtype: float64
optimiser:
  schedule: cosine
  rate: 0.05
  betas: [0.9, 0.95] # the first gradients are far larger than the later ones
