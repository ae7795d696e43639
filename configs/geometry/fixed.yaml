# One parallel-beam scanner. Each key takes a number or [low,high].
_target_: lti.phantoms.scanners.Scanners
arc: 100
view_step: 1
noise: 0.01
fan_share: 0
