# @package _global_
# The second part of general: its network for linked slices.
defaults: [general, _self_]

name: blocks
minutes: 72
data:
  block_share: 1
  unlinked_share: 0
  sheet_share: 0.35
  scanner3d_share: 0.25
  faint_share: 0.45
  faulty_share: 0.4
  support_share: 0.15
  signed_share: 0.05
  solids: {volumes: 14, grains: 2, foams: 1, pores: 2, fibres: 2, membranes: 1.2, layers: 0.5, boards: 0.5, ellipsoids: 0.7, extruded: 2}
  families: {ellipses: 2, shapes: 1.5, holes: 1, ct: 4}
geometry:
  usual_arc: 105
  common_share: 0.6
  narrow_share: 0.04
