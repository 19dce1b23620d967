_target_: aisle.proposals.affine.Affine
variance: 0.6666666666666666
