# @package _global_
# Three factors in a cone beam, which Jantre and Di name as the natural next step.
name: low-rank-cone
scanner: cone
datasets: [simple-solids]
sizes: [48]
arcs: [360]
views: [12]
noises: [0.01]
count: 4
validation_count: 2
reference: false
methods:
  - {method: lsqr, label: lsqr stopped at its best, weight: 0, tune: iterations}
  - lowrank
  - tv
