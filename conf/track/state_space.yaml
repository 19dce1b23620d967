question: How near does a particle filter's proposal come to the posterior of a state-space model?
stands_for: a time series
settings:
  - model=linear_gaussian
  - model.length=10
  - K=8
  - particle_budget=2000
  - evaluation_K=32
rates: [0.01, 0.03, 0.09]
score: kl_inclusive
quick:
  settings: [particle_budget=480]
  seeds: 2
  rates: [0.03, 0.09, 0.27]
