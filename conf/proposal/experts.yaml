_target_: aisle.proposals.experts.Experts
