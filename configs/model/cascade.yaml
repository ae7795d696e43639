network:
  kind: cascade
  widths: [32, 48, 80, 128]
  depths: [1, 1, 1, 2]
  start: tv
  stages: 8
  data_steps: 8
  resolution: 128
module:
  _target_: lti.training.cascade_module.CascadeModule
  pool_size: 256
  survival: 0.85  # the chance that a batch goes on to its next stage
