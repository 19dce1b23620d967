# @package _global_
defaults:
  - override /proposal: affine_fixed
