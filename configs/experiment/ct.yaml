# @package _global_
defaults:
  - override /data: anatomy
  - override /model: inherited

name: ct
description: Clinical CT slices, mostly of the chest
init: general
minutes: 18
model:
  network:
    block_network: false
geometry:
  usual_arc: 120
  common_share: 0.4
  reaches: [1.0, 1.1, 1.43, 1.43]
  noise: [0.001, 0.02]
  sparse_share: 0.08
  truncated_share: 0.03
  flawed_share: 0.1
schedule:
  learning_rate: 7e-4
  decay_share: 0.9
trainer:
  accumulate_grad_batches: 2
