# @package _global_
# What steps 3, 4 and 5 of the microlocal prior are each worth, on shapes hard enough to tell.
name: boundary-steps
datasets: [separate-blobs]
arcs: [40]
count: 12
reference: false
boundaries: true
methods:
  - {method: microlocal, iterations: 1, label: all steps}
  - {method: microlocal, iterations: 1, label: no opening, opening: false}
  - {method: microlocal, iterations: 1, label: fixed threshold, learned_threshold: false}
  - {method: microlocal, iterations: 1, label: no dilation, dilation: false}
