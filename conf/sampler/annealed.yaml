name: annealed
steps: 4
leapfrogs: 2
