"""Lightning's checkpoints, written as every other output is."""

import io
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from lti.io.authorship import Kind
from lti.io.outputs import replacing
from lti.networks.store import save_model


class WholeCheckpoints(TorchCheckpointIO):
    """Lightning's own copies a new checkpoint over the last one, so a full disk would leave neither."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        torch.save(checkpoint, content := io.BytesIO())
        with replacing(Path(path), Kind.TRAINED_MODEL) as temporary:
            temporary.write_bytes(content.getbuffer())


class SaveWithWeights(ModelCheckpoint):
    """Saves ``last`` now and then, and exports the model with every checkpoint. A run can go on from either."""

    def __init__(self, last: Path, exported: Path, description: str, every: timedelta) -> None:
        super().__init__(last.parent, last.stem, train_time_interval=every, enable_version_counter=False)
        self._exported, self._description = exported, description

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        if trainer.is_global_zero:
            record = {"description": self._description, "steps": module.steps, "minutes": module.seconds / 60}
            save_model(module.model, self._exported, **record)

    @property
    def state_key(self) -> str:
        """As stored checkpoints have it."""
        return super().state_key.replace(type(self).__name__, ModelCheckpoint.__name__)
