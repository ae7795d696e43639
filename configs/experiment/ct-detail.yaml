# @package _global_
# The second part of ct: its detail network.
defaults: [ct, _self_]

name: ct-detail
init: ct
minutes: 9
data:
  detail_share: 1
  spliced_share: 0.2
schedule:
  learning_rate: 5e-4
model:
  module:
    pool_size: 40
geometry:
  view_step: [0.55, 1.5]
