network:
  kind: microlocal
  pdfp_steps: 30
  threshold_widths: [16, 24]
  completion_widths: [24, 48, 64, 96]
  resolution: 128
module:
  _target_: lti.training.microlocal_module.MicrolocalModule
  reuses: 4
  skip_share: 0.1  # how often each of steps 3, 4 and 5 is left out
