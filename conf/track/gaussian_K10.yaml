question: How near does the proposal come to its optimum on the paper's hardest Gaussian model, with K = 10?
stands_for: a correlated Gaussian posterior, with few particles
settings:
  - model=gaussian_correlated
  - D=10
  - K=10
  - replicates=32
  - dtype=float32
  - particle_budget=50000
rates: [0.16, 0.48, 1.44]
seeds: 1
quick:
  settings: [replicates=16, particle_budget=10000]
