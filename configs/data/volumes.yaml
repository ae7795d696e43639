_target_: lti.training.volume_data.VolumeData
families: {ellipses: 7, polygons: 1, shapes: 2.5, holes: 1.2, textures: 0.6, porous: 0.4, layers: 0.4, ct: 6}
solids: {volumes: 9, grains: 2, foams: 1, pores: 2, fibres: 1.5, membranes: 1.2, layers: 0.4, boards: 0.5, ellipsoids: 1}
sizes: [64, 96, 112, 128, 128, 128]
block_sizes: [64, 64, 96, 96, 128]
batch_size: 8
validation_batches: 8
block_share: 0.5
detail_share: 0.28
sheet_share: 0.15
support_share: 0.12
signed_share: 0.08
heavy_noise_share: 0.05
