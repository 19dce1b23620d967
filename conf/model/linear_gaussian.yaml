# @package _global_
defaults:
  - override /proposal: lookahead
  - override /data: synthetic

model:
  _target_: aisle.models.linear_gaussian.LinearGaussian
  length: 25
  true_a: 0.9
  noise: 0.7

K: 16
N: 256
batch_size: 16
steps: 400
evaluation_K: 256
optimiser:
  schedule: cosine
  rate: 0.03
