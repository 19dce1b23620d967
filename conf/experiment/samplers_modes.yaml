# @package _global_
# The samplers beside the paper's estimators at equal cost, on a posterior with four modes.
# Rank them with: aisle-report --tune optimiser.rate
defaults:
  - override /model: folded

particle_budget: 8000
tracking:
  experiment: samplers_modes
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 0,1,2
      estimator: iwae_dreg,aisle_kl,rws
      optimiser.rate: 0.02,0.06
      sampler: independent,antithetic,sobol,retained,annealed
