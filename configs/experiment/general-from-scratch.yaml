# @package _global_
# A whole general from random weights, in one run. Add trainer=ddp for several devices.
defaults: [blocks, _self_]

name: general-from-scratch
init: null
minutes: 600
data:
  block_share: 0.55
  unlinked_share: 0.1
  detail_share: 0.15
  sheet_share: 0.2
  scanner3d_share: 0.1
  faulty_share: 0.3
  families: {ellipses: 7, shapes: 2.5, holes: 1.2, ct: 4}
schedule:
  learning_rate: 1.5e-3
  decay_share: 0.7
trainer:
  accumulate_grad_batches: 2
model:
  module:
    tied_share: 0.7
geometry:
  narrow_share: 0.1
