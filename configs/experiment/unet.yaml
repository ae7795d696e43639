# @package _global_
defaults:
  - override /model: cascade

name: unet
description: FBP, then one pass through the cascade's U-Net
minutes: 6
data:
  sizes: [64, 96, 128]
model:
  network:
    start: fbp
    stages: 1
    data_steps: 0
    widths: [24, 32, 48, 64]
