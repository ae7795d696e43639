# Scanners like that of the Helsinki Tomography Challenge 2022, after binning to the network's grid.
_target_: lti.phantoms.scanners.Scanners
arc: [27, 105]
usual_arc: 30
view_step: [0.85, 1.15]
sparse_share: 0.03
fan_share: 0.9
source_distance: [4, 7]
ray_spacing: [0.95, 1.05]
noise: [0.001, 0.006]
flawed_share: 0.85
flaws: 0.008
scatter: 0.02
