question: How good a model does it learn with a discrete latent, in the mixture of Le et al.?
stands_for: a discrete latent with few values
settings:
  - model=mixture
  - K=10
  - N=10000
  - particle_budget=25000
  - evaluation_K=100
  - optimiser.schedule=cosine
rates: [0.01, 0.03, 0.09]
quick:
  settings: [particle_budget=5000]
  seeds: 2
  rates: [0.03, 0.09, 0.27]
