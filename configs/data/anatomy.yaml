# Clinical slices. A few are drawn out into blocks, which trains the links between slices.
defaults: [ct, _self_]
_target_: lti.training.volume_data.VolumeData
solids: {volumes: 0, extruded: 1}
block_sizes: [96, 128]
block_share: 0.1
unlinked_share: 0
detail_share: 0
spliced_share: 0.5
sheet_share: 0
support_share: 0.04
signed_share: 0
heavy_noise_share: 0
turned_share: 0.05
