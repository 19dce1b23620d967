# @package _global_
# The VAE at K = 5, for about 80 epochs.
defaults:
  - override /model: vae
  - override /estimator: iwae_dreg

steps: 48000
tracking:
  experiment: mnist
