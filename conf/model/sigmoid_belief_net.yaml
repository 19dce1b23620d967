# @package _global_
defaults:
  - override /proposal: binary_encoder
  - override /data: mnist

model:
  _target_: aisle.models.belief_net.SigmoidBeliefNet
  layers: 2
  output: auto

K: 5
D: 200
batch_size: 100
steps: 6000
optimiser:
  schedule: cosine
  rate: 0.003
