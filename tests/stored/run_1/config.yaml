name: general
description: Shapes, textures, porous and layered material, anatomy, objects wider
  than the detector
output: runs/general
seed: 0
minutes: 115
threads: null
checkpoint_minutes: 2
resume: false
init: null
schedule:
  optimizer: muon
  learning_rate: 0.002
  weight_decay: 0.02
  decay_share: 0.6
data:
  _target_: lti.training.data.PhantomData
  families:
    ellipses: 1
  sizes:
  - 16
  batch_size: 8
  validation_batches: 1
geometry:
  _target_: lti.phantoms.scanners.Scanners
  arc:
  - 28
  - 165
  usual_arc: 110
  view_step:
  - 0.6
  - 1.7
  sparse_share: 0.15
  uneven_share: 0.1
  fan_share: 0.3
  source_distance:
  - 1.5
  - 8
  ray_spacing:
  - 0.7
  - 1.3
  truncated_share: 0.07
  noise:
  - 0.0007
  - 0.04
  flawed_share: 0.2
  flaws: 0.004
model:
  network:
    kind: cascade
    widths:
    - 8
    depths:
    - 1
    start: tv
    stages: 8
    data_steps: 8
    resolution: 128
  module:
    _target_: lti.training.cascade_module.CascadeModule
    pool_size: 256
    survival: 0.85
trainer:
  accelerator: auto
  devices: 1
  max_steps: 2
  max_epochs: -1
  gradient_clip_val: 1.0
  val_check_interval: 1000
  check_val_every_n_epoch: null
  log_every_n_steps: 10
  num_sanity_val_steps: 0
  inference_mode: false
  enable_progress_bar: false
  enable_model_summary: false
  use_distributed_sampler: false
logger:
  _target_: lightning.pytorch.loggers.CSVLogger
  save_dir: runs/general
  name: logs
