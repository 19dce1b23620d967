# @package _global_
# The setting of Rainforth et al. (2018). Each cell draws replicates × steps gradients.
defaults:
  - override /proposal: affine_fixed

task: snr
D: 20
N: 1024
replicates: 32
steps: 64
tracking:
  experiment: snr
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      weights: standard,regularised
      estimator: iwae,aisle_kl,aisle_chi2,aisle_kl_norep,aisle_chi2_norep,rws_dreg
      K: 1,10,32,100,1000
