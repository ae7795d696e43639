"""Lightning's checkpoints, written as every other output is."""

import io
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from lti.io.authorship import Kind
from lti.io.outputs import replacing


class WholeCheckpoints(TorchCheckpointIO):
    """Lightning's own copies a new checkpoint over the last one, so a full disk would leave neither."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        torch.save(checkpoint, content := io.BytesIO())
        with replacing(Path(path), Kind.TRAINED_MODEL) as temporary:
            temporary.write_bytes(content.getbuffer())
