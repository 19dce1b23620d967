# @package _global_
# Logistic regression with a random intercept. Set data.path, data.group and data.outcome.
# Add model=two_level_intercept for a prior on the coefficients.
defaults:
  - override /model: random_intercept

tracking:
  experiment: random_intercept
