_target_: aisle.alpha_divergence
order: 0.5
