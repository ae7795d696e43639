# @package _global_
defaults:
  - override /data: volumes

name: lti
description: Learning the Invisible, for simulated shapes and materials
minutes: 180
init: general
data:
  solids: {volumes: 0}
  families: {ellipses: 12, polygons: 0.7, shapes: 1.8, holes: 1, textures: 0.3, porous: 0.3, layers: 0.2, ct: 0}
  batch_size: 16
  sizes: [64, 96, 128, 128, 128, 128]
  block_share: 0
  detail_share: 0.06
  signed_share: 0.02
  support_share: 0.03
  heavy_noise_share: 0.02
  turned_share: 0.04
  gpu_factor: 4
  gpu_echoes: 4
geometry:
  usual_arc: 110
  common_share: 0.5
  sparse_share: 0.08
  truncated_share: 0.04
  noise: [0.002, 0.03]
  flawed_share: 0.1
schedule:
  learning_rate: 1.2e-3
  decay_share: 0.8
model:
  module:
    admm_share: 0.02
trainer:
  val_check_interval: 4000
