# @package _global_
# A mesh fitted to polygons, beside a uniform one with as many triangles.
name: adapted-mesh
datasets: [polygons]
arcs: [178, 120]
views: [60]
noises: [0.005]
count: 4
reference: false
methods:
  - {method: mesh, label: adapted, triangles: 512}
  - {method: mesh, label: uniform, triangles: 512, mesh: uniform}
