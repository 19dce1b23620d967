# @package _global_
defaults:
  - override /proposal: sites
  - override /data: series

model:
  _target_: aisle.models.volatility.Volatility

K: 64
batch_size: 64
steps: 400
dtype: float64
optimiser:
  schedule: cosine
  rate: 0.1
