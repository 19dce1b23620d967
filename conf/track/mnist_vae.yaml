question: How good a small VAE does it learn on MNIST in a short run?
stands_for: a neural model with continuous latents
settings:
  - model=vae
  - model.hidden=50
  - proposal.hidden=50
  - D=10
  - data.binarisation=static
  - data.train_rows=10000
  - data.validation_rows=200
  - data.test_rows=500
  - K=8
  - batch_size=50
  - evaluation_K=100
  - particle_budget=8000
rates: [0.004, 0.008, 0.016]
images: true
scoring: {rows: 100, chains: 4, steps: 60, leapfrogs: 3}
quick:
  settings: [particle_budget=1200, data.train_rows=2000, data.validation_rows=50, data.test_rows=100]
  seeds: 2
  scoring: {rows: 16, chains: 4, steps: 60, leapfrogs: 3}
  rates: [0.008, 0.016, 0.032]
