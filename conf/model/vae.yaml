# @package _global_
defaults:
  - override /proposal: encoder
  - override /data: mnist

model:
  _target_: aisle.models.vae.VAE
  hidden: 200
  output: auto

K: 5
D: 50
batch_size: 100
steps: 6000
optimiser:
  schedule: cosine
  rate: 0.002
