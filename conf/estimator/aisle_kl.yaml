name: aisle_kl
