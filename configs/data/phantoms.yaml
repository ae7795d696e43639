_target_: lti.training.data.PhantomData
families: {ellipses: 5, polygons: 1, shapes: 2, holes: 2, textures: 0.5, porous: 0.5, layers: 0.5}
sizes: [128]
batch_size: 8
validation_batches: 4
