# @package _global_
defaults:
  - override /model: unet

name: unet
description: FBP, then one pass through the cascade's U-Net
minutes: 6
data:
  sizes: [64, 96, 128]
model:
  network:
    widths: [24, 32, 48, 64]
