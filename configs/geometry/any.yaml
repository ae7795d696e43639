# The keys are those of lti.phantoms.scanners.Scanners.
_target_: lti.phantoms.scanners.Scanners
arc: [28, 165]
usual_arc: 110
view_step: [0.6, 1.7]
sparse_share: 0.15
uneven_share: 0.1
fan_share: 0.3
source_distance: [1.5, 8]
ray_spacing: [0.7, 1.3]
truncated_share: 0.07
noise: [0.0007, 0.04]
flawed_share: 0.2
flaws: 0.004
