_target_: aisle.proposals.encoders.SmallEncoder
hidden: 32
