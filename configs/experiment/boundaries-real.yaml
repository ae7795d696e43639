# @package _global_
# The teaching discs of the Helsinki Tomography Challenge 2022, at their own 512² pixels.
name: boundaries-real
datasets: [teaching]
arcs: [60]
count: 2
reference: false
boundaries: true
methods:
  - {method: microlocal, iterations: 1}  # Only the boundary is scored, so the image under it is not waited for.
  - {method: cascade, label: outline of cascade}
