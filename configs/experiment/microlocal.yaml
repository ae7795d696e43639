# @package _global_
defaults:
  - override /data: features
  - override /model: microlocal

name: microlocal
description: Boundaries of separate smooth features at narrow arcs
minutes: 30
geometry:
  arc: [28, 120]
  usual_arc: 45
  noise: [0.002, 0.025]
  sparse_share: 0.1
  truncated_share: 0
schedule:
  learning_rate: 3e-3
