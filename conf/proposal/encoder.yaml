_target_: aisle.proposals.encoders.Encoder
hidden: 200
