_target_: aisle.proposals.affine.Affine
