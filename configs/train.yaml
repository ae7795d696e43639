defaults:
  - _self_
  - data: phantoms
  - geometry: any
  - model: lti
  - trainer: default
  - logger: csv
  - experiment: null

name: model
description: ""
output: runs/${name}
seed: 0
minutes: 30  # the time budget; null leaves only trainer.max_steps
threads: null  # null leaves torch's choice
workers: null  # processes that simulate batches ahead; null takes none on a CPU, and the spare cores beside a GPU
checkpoint_minutes: 1
resume: false  # go on from the last checkpoint in `output`, or else from the model there
init: null  # a shipped model or a file whose weights training starts from
networks: []  # classes of your own to import, as module.Class, for an init that has one

schedule:
  optimizer: muon
  learning_rate: 2e-3
  weight_decay: 0.02
  decay_share: 0.6
  batches_a_step: 1  # each with its own scanner
  compile: false
