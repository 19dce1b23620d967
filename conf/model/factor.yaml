# @package _global_
defaults:
  - override /proposal: experts
  - override /data: table

model:
  _target_: aisle.models.factor.Factor

K: 16
D: 2
batch_size: 256
steps: 4000
dtype: float64
optimiser:
  schedule: cosine
  rate: 0.03
