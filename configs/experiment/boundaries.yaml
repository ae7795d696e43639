# @package _global_
# "Learning a microlocal prior for limited-angle tomography": its boundary beside two baselines.
name: boundaries
datasets: [separate-ellipses, separate-blobs]
arcs: [40, 60, 90]
count: 8
validation_count: 4
reference: false
boundaries: true
methods:
  - {method: microlocal, iterations: 1}  # Only the boundary is scored, so the image under it is not waited for.
  - {method: dtcwt, label: Canny of dtcwt, edges: canny}
  - {method: cascade, label: outline of cascade}
