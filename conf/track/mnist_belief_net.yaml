question: How good a small belief net does it learn on MNIST in a short run?
stands_for: a neural model with binary latents
settings:
  - model=sigmoid_belief_net
  - model.layers=1
  - D=12
  - data.binarisation=static
  - data.train_rows=10000
  - data.validation_rows=200
  - data.test_rows=500
  - K=8
  - batch_size=50
  - evaluation_K=100
  - particle_budget=8000
rates: [0.01, 0.03, 0.09]
images: true
scoring: {rows: 100}
quick:
  settings: [particle_budget=1200, data.train_rows=2000, data.validation_rows=50, data.test_rows=100]
  seeds: 2
  scoring: {rows: 16}
  rates: [0.03, 0.09, 0.27]
