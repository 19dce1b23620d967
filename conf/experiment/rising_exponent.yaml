# @package _global_
# Standard, regularised and rising weights in the study's hardest setting, each at four rates.
# Rank them with: aisle-report --tune optimiser.rate --compare weights schedules
defaults:
  - override /model: gaussian_correlated

D: 10
replicates: 32
tracking:
  experiment: rising_exponent
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      estimator: aisle_kl,aisle_chi2,aisle_kl_norep
      K: 10,100
      weights: standard,regularised,rising
      optimiser.rate: 0.03,0.1,0.3,1
