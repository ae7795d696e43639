# @package _global_
defaults:
  - override /data: discs
  - override /geometry: challenge
  - override /model: cascade

name: discs
description: Discs of one material with holes, as in the Helsinki Tomography Challenge 2022
minutes: 110
model:
  network:
    stages: 10
    data_steps: 10
    single_material: true
    hardening: [-0.01695, 1, 0.01233, 0.06182]  # from scripts/benchmark hardening
    hardening_peaks: [1.0, 2.6]
    extra_bend: 0.025  # calibrated on the teaching scans' segmentations
