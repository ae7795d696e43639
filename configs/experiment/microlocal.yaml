# @package _global_
defaults:
  - override /data: features
  - override /model: microlocal

name: microlocal
description: Boundaries of separate, non-convex and nested shapes at narrow arcs
minutes: 30
geometry:
  arc: [28, 120]
  usual_arc: 50
  noise: [0.001, 0.02]
  flawed_share: 0.7
  flaws: 0.008
  hardening: 0.3
  sparse_share: 0.1
  truncated_share: 0
schedule:
  learning_rate: 3e-3
