# Clinical slices. A few blocks of real volumes keep the links between slices trained.
defaults: [ct, _self_]
_target_: lti.training.volume_data.VolumeData
solids: {volumes: 1}
block_sizes: [64, 96]
block_share: 0.05
detail_share: 0.12
sheet_share: 0
support_share: 0.04
signed_share: 0
heavy_noise_share: 0
turned_share: 0.05
