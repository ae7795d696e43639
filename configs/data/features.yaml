# Single slices alone. Some stand in the wider grid that an oblique wedge is turned upright on.
_target_: lti.training.volume_data.VolumeData
families: {separate-ellipses: 2, separate-blobs: 1.5, nested: 1.5, holes: 1, discs: 4}
sizes: [64, 96, 128, 128, 128]
batch_size: 8
validation_batches: 4
detail_share: 0
support_share: 0
signed_share: 0
heavy_noise_share: 0
turned_share: 0.4
