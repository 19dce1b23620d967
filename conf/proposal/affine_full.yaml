_target_: aisle.proposals.affine.AffineFull
