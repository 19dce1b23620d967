_target_: aisle.proposals.steps.Sites
