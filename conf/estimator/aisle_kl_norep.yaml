name: aisle_kl_norep
