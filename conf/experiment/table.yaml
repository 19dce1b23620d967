# @package _global_
# A factor model for the table at data.path.
defaults:
  - override /model: factor

tracking:
  experiment: table
