# @package _global_
# Stochastic volatility for each column of prices in the table at data.path.
defaults:
  - override /model: volatility

tracking:
  experiment: volatility
