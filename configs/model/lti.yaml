# The keys under schedule are those of lti.networks.schedule.Schedule.
network:
  kind: lti
  steps: 6
  keep_visible: true
  reads_coefficients: true
  widths: [32, 48, 80, 128]
  depths: [1, 1, 2, 3]
  detail_widths: [32, 48, 80]
  detail_depths: [1, 1, 2]
  schedule:
    stages: 6
    data_steps: 8
    reach: 1
module:
  _target_: lti.training.lti_module.LtiModule
  admm_share: 0.1
  pool_size: 100
  survival: 0.95
  gpu_passes: 3
