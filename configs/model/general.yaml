# The cascade of two networks. The keys under schedule are those of lti.networks.schedule.Schedule.
network:
  kind: cascade
  widths: [48, 64, 128, 192]
  depths: [1, 2, 3, 4]
  detail_widths: [32, 48, 80]
  detail_depths: [1, 1, 2]
  schedule:
    stages: 6
    data_steps: 8
    reach: 6
module:
  _target_: lti.training.cascade_module.CascadeModule
  pool_size: 300
  survival: 0.9
  gpu_passes: 3
