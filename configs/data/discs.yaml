_target_: lti.training.data.PhantomData
families: {discs: 1}
sizes: [128]
batch_size: 8
validation_batches: 4
