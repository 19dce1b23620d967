# @package _global_
# The samplers beside the paper's estimators at equal cost, on a skewed posterior.
# Rank them with: aisle-report --tune optimiser.rate
defaults:
  - override /model: gamma_poisson

particle_budget: 8000
tracking:
  experiment: samplers_skewed
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      seed: 0,1,2
      estimator: iwae_dreg,aisle_kl,rws
      optimiser.rate: 0.02,0.06
      sampler: independent,antithetic,sobol,retained,annealed
