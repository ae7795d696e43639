_target_: lti.training.data.PhantomData
families: {separate-ellipses: 6, separate-blobs: 2, discs: 1}
sizes: [96, 128, 128]
batch_size: 8
validation_batches: 4
