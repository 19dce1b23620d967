# @package _global_
defaults:
  - override /proposal: small_encoder
  - override /data: synthetic

model:
  _target_: aisle.models.non_gaussian.GammaPoisson

K: 8
D: 4
N: 2000
batch_size: 100
steps: 1000
evaluation_K: 200
optimiser:
  schedule: cosine
  rate: 0.02
