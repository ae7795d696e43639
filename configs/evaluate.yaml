defaults:
  - _self_
  - experiment: null

name: evaluation
output: runs/${name}

# A name, method@model, or {method: ..., label: ..., tune: true, ...any options}.
methods: [fbp, tv, lti, auto]
reference: true  # add tv-best: TV run to convergence, with its weight tuned on validation cases

# Phantom families, ct, a folder of images, or the real scans: teaching, walnut, tooth.
datasets: [ellipses]
sizes: [128]
arcs: [100]  # degrees
noises: [0.01]  # shares of the largest line integral
count: 8  # test objects; for real scans, start angles
validation_count: 8

views: null  # one a degree
bins: null  # enough for the diagonal
centre: 0  # the middle of the arc
fan: false
