_target_: aisle.f_divergence
f:
  _target_: aisle.inference.divergences.jensen_shannon
reparametrised: false
