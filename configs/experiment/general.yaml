# @package _global_
defaults:
  - override /data: everything
  - override /model: cascade

name: general
description: Shapes, textures, porous and layered material, anatomy, objects wider than the detector
minutes: 115
