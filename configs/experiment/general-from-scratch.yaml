# @package _global_
# The cascade of two networks, from random weights, in one run. With init=general it starts from the shipped weights.
defaults:
  - override /data: volumes
  - override /model: general

name: general-from-scratch
description: Slices and volumes of shapes, materials, machined parts and anatomy, compact or flat
minutes: 600
data:
  families: {ellipses: 8, polygons: 1, shapes: 2.5, holes: 1.2, textures: 0.4, porous: 0.3, layers: 0.3, ct: 4}
  solids: {volumes: 11, whole: 3.5, parts: 8, grains: 1.5, foams: 1, pores: 1.5, fibres: 1.5, membranes: 1, layers: 0.4, boards: 0.5, ellipsoids: 0.8, extruded: 1}
  further_volumes: true
  spliced_share: 0.6
  block_sizes: [64, 96, 96, 128, 128]
  batch_size: 16
  block_depth: 20
  gpu_factor: 4
  gpu_echoes: 4
  block_share: 0.6
  unlinked_share: 0.12
  detail_share: 0.24
  sheet_share: 0.17
  scanner3d_share: 0.14
  faint_share: 0.45
  faulty_share: 0.3
  signed_share: 0.04
  support_share: 0.08
  heavy_noise_share: 0.04
  insert_share: 0.1
  reference_share: 0.08
  clean_share: 0.1
  counted_share: 0.12
  gap_share: 0.04
  validation_batches: 16
geometry:
  arc: [15, 175]
  usual_arc: 105
  common_share: 0.4
  narrow_share: 0.06
  complete_share: 0.16
  view_step: [0.7, 2.1]
  sparse_share: 0.1
  noise: [0.0012, 0.035]
  reaches: [1.0, 1.0, 1.1, 1.43]
schedule:
  learning_rate: 1.2e-3
  decay_share: 0.8
  weight_decay: 0.04
  batches_a_step: 2
trainer:
  val_check_interval: 500
