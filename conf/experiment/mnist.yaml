# @package _global_
# The VAE at K = 5, for about 120 epochs.
defaults:
  - override /model: vae
  - override /estimator: iwae_dreg

steps: 72000
tracking:
  experiment: mnist
