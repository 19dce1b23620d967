# @package _global_
# The samplers beside the paper's estimators at equal cost, on the study's hardest model.
# Rank them with: aisle-report --tune optimiser.rate
defaults:
  - override /model: gaussian_correlated

D: 10
K: 16
replicates: 16
particle_budget: 64000
tracking:
  experiment: samplers
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      estimator: iwae,iwae_dreg,aisle_kl,rws
      optimiser.rate: 0.04,0.16,0.64,2.56
      sampler: independent,antithetic,sobol,retained,annealed
