question: How clear is the proposal's gradient near the optimum, as K grows to 256?
stands_for: a clear gradient at a large K
settings:
  - task=snr
  - proposal=affine_fixed
  - N=64
  - replicates=16
  - steps=64
  - D=5
axis:
  K: [4, 16, 64, 256]
score: snr
quick:
  settings: [steps=16]
  axis: {K: [16, 256]}
  seeds: 2
