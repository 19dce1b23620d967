# @package _global_
# The two-layer VAE at K = 5, for about 100 epochs.
defaults:
  - override /model: vae_two_layer
  - override /estimator: iwae_dreg

steps: 60000
tracking:
  experiment: mnist_two_layer
