# @package _global_
# The last part of general: its detail network, on what the first network leaves.
defaults: [general, _self_]

name: detail
minutes: 60
data:
  detail_share: 1
  unlinked_share: 0.1
  block_share: 0.45
  families: {ellipses: 6, polygons: 1.5, shapes: 2.5, holes: 1.5, textures: 0.8, porous: 0.8, layers: 0.4, ct: 4}
  sheet_share: 0.1
  heavy_noise_share: 0.02
schedule:
  learning_rate: 6e-4
trainer:
  accumulate_grad_batches: 2
model:
  module:
    pool_size: 80
    survival: 0.9
geometry:
  usual_arc: 128  # Under a narrow arc the wedge's error hides what detail stages can mend.
  common_share: 0.3
  narrow_share: 0
  view_step: [0.55, 1.5]
  sparse_share: 0.05
  noise: [0.0015, 0.025]
