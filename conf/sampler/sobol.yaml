name: sobol
