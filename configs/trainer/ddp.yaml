# One process a device. Each draws its own objects.
defaults: [default, _self_]
strategy: ddp_find_unused_parameters_true
devices: 2
