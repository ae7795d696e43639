# @package _global_
# The shipped model's recipe. It adds clinical slices, and slices of real volumes.
defaults:
  - lti

name: lti-anatomy
minutes: 180
description: Learning the Invisible, for shapes, materials and anatomy
data:
  families: {ct: 5}
  solids: {volumes: 2, whole: 3, parts: 1}
  further_volumes: true
  spliced_share: 0.6
  block_sizes: [96, 128]
  block_share: 0.1
  unlinked_share: 1
  sheet_share: 0.1
