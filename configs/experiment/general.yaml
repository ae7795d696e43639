# @package _global_
defaults:
  - override /data: volumes
  - override /model: cascade

name: general
description: Slices and volumes of shapes, materials and anatomy, compact or flat
init: general
minutes: 72
data:
  detail_share: 0  # experiment=detail trains those stages,
  unlinked_share: 1  # and experiment=blocks the network for linked slices.
  block_share: 0.2
  sheet_share: 0.3
  families: {ellipses: 10, polygons: 1, shapes: 2.5, holes: 1.2, textures: 0.4, porous: 0.2, layers: 0.3, ct: 4}
schedule:
  learning_rate: 7e-4  # A batch is often one object, and higher rates drown the links in its noise.
  decay_share: 0.9
trainer:
  accumulate_grad_batches: 4
model:
  network:
    volumetric: true
    detail_stages: 4
    detail_network: true
    detail_data_steps: 4
    block_network: true
    averages_mirrors: true
    refinement_share: 0.5
    narrow_arc_deg: 60
  module:
    pool_size: 120
geometry:
  usual_arc: 110
  common_share: 0.5
  narrow_share: 0.22
  view_step: [0.7, 2.1]
  sparse_share: 0.1
  noise: [0.0015, 0.035]
  reaches: [1.0, 1.0, 1.1, 1.43]
