# FBP, then one pass through the cascade's U-Net.
defaults: [cascade, _self_]
network:
  start: fbp
  stages: 1
  data_steps: 0
