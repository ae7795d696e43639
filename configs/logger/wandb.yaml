# Needs the extra: pip install ".[wandb]". It stays offline until you ask: logger.offline=false.
_target_: lightning.pytorch.loggers.WandbLogger
project: lti
name: ${name}
save_dir: ${output}
offline: true
