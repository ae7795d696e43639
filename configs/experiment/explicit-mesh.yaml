# @package _global_
# "Tomography with Explicit Mesh": 284 triangles that track the object, 10 x 18 measurements, 10% noise.
name: explicit-mesh
datasets: [circle-triangle]
arcs: [162]
views: [10]
bins: 18
spacing: 7.2
noises: [0.1]
count: 4
reference: false
methods:
  - {method: mesh, label: TV, mesh: truth, triangles: 284}
  - {method: mesh, label: TSVD, mesh: truth, triangles: 284, solver: tsvd}
  - {method: mesh, label: naive, mesh: truth, triangles: 284, solver: naive}
