_target_: aisle.proposals.encoders.BinaryEncoder
