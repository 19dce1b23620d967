question: How clear is the proposal's gradient near the optimum, as the dimension grows to 50?
stands_for: a clear gradient in many dimensions
settings:
  - task=snr
  - proposal=affine_fixed
  - N=64
  - replicates=16
  - steps=64
  - K=16
axis:
  D: [2, 10, 50]
score: snr
quick:
  settings: [steps=16]
  axis: {D: [2, 50]}
  seeds: 2
