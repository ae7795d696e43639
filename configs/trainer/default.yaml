# Arguments of lightning.Trainer.
accelerator: auto
devices: 1
max_steps: -1
max_epochs: -1
gradient_clip_val: 1.0
val_check_interval: 1000
check_val_every_n_epoch: null
log_every_n_steps: 10
num_sanity_val_steps: 0
inference_mode: false
enable_progress_bar: false
enable_model_summary: false
use_distributed_sampler: false
