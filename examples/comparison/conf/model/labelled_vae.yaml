# @package _global_
model:
  _target_: labelled_vae.LabelledVAE
  hidden: 32
proposal:
  _target_: labelled_vae.Encoder
  hidden: 32
D: 3
