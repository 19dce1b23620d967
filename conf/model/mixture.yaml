# @package _global_
defaults:
  - override /proposal: component_encoder
  - override /data: synthetic

model:
  _target_: aisle.models.mixture.Mixture
  components: 20

N: 100000
batch_size: 100
steps: 100000
