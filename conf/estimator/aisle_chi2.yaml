name: aisle_chi2
