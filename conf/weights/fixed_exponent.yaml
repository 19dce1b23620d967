exponent: 0.5
