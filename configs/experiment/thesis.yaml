# @package _global_
# The shearlet thesis, §5.3. It states neither the disc's radius nor the noise: these are 77 pixels and 1% of the peak.
name: thesis
datasets: [disc]
sizes: [256]
arcs: [120]
views: [120]
bins: 367
noises: [0.01]
count: 1
reference: false
methods:
  - {method: shearlet-tv, label: first step, second_step: false}
  - {method: shearlet-tv, label: shearlet-tv}
  - {method: shearlet-tv, label: as in Table 5.2, shear_levels: [2, 1], tv_weight: 0.0163, invisible_weight: 0.0147, mass_weight: 0, iterations: 40}
  - {method: shearlet-tv, label: as in Table 5.3, shear_levels: [2, 1], tv_weight: 0.0153, invisible_weight: 0.0058, mass_weight: 0, low_pass_weight: 0.1, iterations: 40}
  - tv
