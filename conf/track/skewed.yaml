question: How good a model does it learn when the posterior is skewed?
stands_for: a skewed posterior
settings:
  - model=gamma_poisson
  - particle_budget=8000
rates: [0.021, 0.063, 0.189]
quick:
  settings: [particle_budget=2400]
  seeds: 2
