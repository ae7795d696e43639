defaults:
  - _self_
  - logger: null
  - experiment: null

name: evaluation
output: runs/${name}

# A name, method@model, or {method: ..., label: ..., tune: weight or iterations, ...any options}.
methods: [fbp, tv, lti, auto]
networks: []  # classes of your own to import, as module.Class, for the models that have them
reference: true  # add tv-best: TV run to convergence, with its weight tuned on validation cases
baseline: null  # the row that the others are paired with; null takes the first
columns: null  # the scores in the tables, as scores.csv names them; null takes the few that matter
boundaries: false  # also score curves against the true outline

# Phantom families, ct, head, a folder of images, or the real scans: teaching, challenge, walnut, tooth.
datasets: [ellipses]
sizes: [128]
arcs: [100]  # degrees
noises: [0.01]  # shares of the largest line integral
count: 8  # test objects; for real scans, start angles
validation_count: 8

views: [null]  # one a degree
bins: null  # enough for the diagonal
spacing: 1  # of the rays, in pixels
centre: 0  # the middle of the arc
fan: false

# slices; or in 3D cone, laminography, tomosynthesis or dual-axis, of which the last three scan a plate.
# Data sets are then 3D phantoms such as grains or plate, public volumes, a volume's file, or walnut_cone.
scanner: slices
tilt: 40  # of the axis in laminography, in degrees
