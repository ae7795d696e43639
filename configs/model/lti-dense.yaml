# The form of Bubba et al., at a size that a CPU trains: one pass through dense blocks, on two scales.
network:
  kind: lti
  steps: 12
  start_steps: 20
  shear_levels: [1, 1]
  widths: [32, 48, 80, 128]
  growths: [16, 32, 48, 64]
  layers: [2, 2, 2, 3]
  stride: 2
  activation: relu
  resolution: 128
  keep_visible: true
module:
  _target_: lti.training.lti_module.LtiModule
  admm_share: 0.15
  reuses: 3
