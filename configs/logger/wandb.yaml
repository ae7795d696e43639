# Needs the extra: pip install ".[wandb]". It stays offline until you ask: logger.offline=false.
_target_: lightning.pytorch.loggers.WandbLogger
project: lti
name: null  # null takes the experiment's name and the overrides
group: null  # null joins the runs of a sweep
save_dir: ${output}
offline: true
