# @package _global_
# One kind of object, one scanner and one budget, for the sweeps in docs/ablations.md.
defaults:
  - override /data: ellipses
  - override /geometry: fixed

name: ablation
description: An ablation on overlapping ellipses
minutes: 4
threads: 1
