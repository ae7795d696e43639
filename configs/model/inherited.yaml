# A cascade whose shape and settings come from `init`.
network:
  kind: cascade
module:
  _target_: lti.training.cascade_module.CascadeModule
  pool_size: 128
  survival: 0.85
