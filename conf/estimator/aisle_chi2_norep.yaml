name: aisle_chi2_norep
