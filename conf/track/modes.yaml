question: How good a model does it learn when the posterior has four modes?
stands_for: a posterior with several modes
settings:
  - model=folded
  - particle_budget=8000
rates: [0.007, 0.021, 0.063]
quick:
  settings: [particle_budget=2400]
  seeds: 2
