"""An endless, seeded stream of objects and their scans."""

import copy
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import lightning
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from lti.core.errors import InputError, positive_count
from lti.io.clinical import STREAMS, Split, clinical_slices
from lti.io.objects import split_objects
from lti.phantoms import Family, family
from lti.phantoms.pictures import Pictures
from lti.phantoms.scanners import Scanners
from lti.phantoms.simulate import OVERSAMPLING
from lti.problem.problem import Problem
from lti.training.workers import echoed, made_ahead, on_device, worker_count


class Example(NamedTuple):
    """A batch of objects in the units of their problem."""

    truth: Tensor
    problem: Problem


Draw = Callable[[torch.device], Any]
"""Simulates a batch when called. Modules that reuse batches do not pay for the ones that they skip."""


class PhantomData(lightning.LightningDataModule):
    """Objects from ``families`` (name: share), each batch measured by one draw from ``scanners``.

    Besides the phantoms, ``ct`` is the clinical slices and ``own`` is the images at ``path``. ``Pictures`` says what
    the clinical slices' ``spliced_share`` is. A GPU is limited by the number of operations and not by their size, so
    its training batches have ``gpu_factor`` times as many slices. ``echoed`` says what ``gpu_echoes`` is.
    """

    workers: int | None = 0
    """Processes that simulate the training batches. None chooses by the device."""
    preparation: Callable[[Any], Any] | None = None
    """The training module's."""

    def __init__(
        self,
        families: Mapping[str, float],
        scanners: Scanners,
        sizes: Sequence[int] = (128,),
        batch_size: int = 8,
        validation_batches: int = 4,
        seed: int = 0,
        path: str | None = None,
        spliced_share: float = 0.0,
        gpu_factor: int = 1,
        gpu_echoes: int = 0,
    ) -> None:
        super().__init__()
        self.shares = {name: share for name, share in families.items() if share > 0}
        if not self.shares:
            raise InputError("data.families gives no family a share above 0")
        self.scanners, self.seed, self.spliced_share = scanners, seed, spliced_share
        self.sizes = [positive_count("data.sizes", size) for size in sizes]
        self.batch_size = positive_count("data.batch_size", batch_size)
        self.validation_batches, self.gpu_factor = validation_batches, positive_count("data.gpu_factor", gpu_factor)
        self._validation: dict[int, Any] = {}
        self.gpu_echoes, self._drawn = gpu_echoes, 0
        self._own = None if path is None else self.own_images(Path(path))
        splits: tuple[Split, ...] = ("train", "validation")
        self.families = {split: [self._family(name, split) for name in self.shares] for split in splits}

    def example(self, split: Split, key: tuple[int, ...]) -> Example:
        """Batch number ``key``."""
        rng = self.random_stream(split, key)
        fine = self.objects(rng, split, OVERSAMPLING * int(rng.choice(self.sizes)), self.batch_size)
        truth, scan = self.scanners.scan(fine, rng)
        problem = Problem.of(scan, scan.default_grid(), shared_levels=False)
        return Example(truth / problem.attenuation, problem)

    def random_stream(self, split: Split, key: tuple[int, ...]) -> np.random.Generator:
        """Each split has its own, and validation's ignores the seed."""
        return np.random.default_rng([STREAMS[split], self.seed if split == "train" else 0, *key])

    def own_images(self, path: Path) -> dict[Split, list[np.ndarray]]:
        return split_objects(path)

    def objects(self, rng: np.random.Generator, split: Split, side: int, count: int) -> Tensor:
        shares = np.array(list(self.shares.values()), float)
        chosen = rng.choice(len(shares), count, p=shares / shares.sum())
        return torch.from_numpy(np.stack([self.families[split][index](rng, side) for index in chosen])).float()

    def train_dataloader(self) -> DataLoader:
        return DataLoader(_Draws(self._training_draws), batch_size=None)

    def val_dataloader(self) -> DataLoader:
        draws = [partial(self._validation_batch, index) for index in range(self.validation_batches)]
        return DataLoader(draws, batch_size=None)  # type: ignore[arg-type]

    def prepared(self, split: Split, *key: int) -> Any:
        example = self.example(split, key)
        return example if self.preparation is None else self.preparation(example)

    def _validation_batch(self, index: int, device: torch.device) -> Any:
        if index not in self._validation:
            self._validation[index] = self.prepared("validation", index)
        return on_device(self._validation[index], device)

    def enlarged(self, factor: int) -> Self:
        """A copy that a worker can take, whose batches have so many times the slices."""
        alone = copy.copy(self)
        alone.trainer, alone._validation, alone.batch_size = None, {}, factor * self.batch_size
        return alone

    def state_dict(self) -> dict[str, Any]:
        return {"drawn": self._drawn}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._drawn = state_dict["drawn"]

    def _training_draws(self) -> Iterator[Draw]:
        """Each process has its own stream. A run goes on with it from a checkpoint, and with a new one from weights."""
        trainer: Any = self.trainer
        stream: Any = ("train", trainer.global_rank, trainer.lightning_module.earlier_steps)
        self._drawn = self._drawn or trainer.global_step * trainer.accumulate_grad_batches  # If it was not stored.
        is_cpu = trainer.strategy.root_device.type == "cpu"
        alone = self.enlarged(1 if is_cpu else self.gpu_factor)
        workers = worker_count(self.workers, trainer.strategy.root_device, trainer.num_devices)
        ahead = made_ahead(partial(alone.prepared, *stream), self._drawn, workers) if workers else None

        def draw(device: torch.device) -> Any:
            self._drawn += 1
            return ahead(device) if ahead else on_device(alone.prepared(*stream, self._drawn - 1), device)

        return itertools.repeat(echoed(draw, self.gpu_echoes) if workers and self.gpu_echoes and not is_cpu else draw)

    def _family(self, name: str, split: Split) -> Family:
        if name == "own":
            if self._own is None:
                raise InputError("the family own needs your images: give data.path=FOLDER")
            return Pictures(self._own[split], augment=split == "train", turn_deg=self.scanners.turn_deg)
        if name != "ct":
            return family(name)
        slices, patients = clinical_slices(split)
        # A few patients have most of the slices. Repeats give each patient a share near the root of their count.
        counts = np.bincount(patients)[patients]
        repeats = np.round(np.sqrt(counts.max() / counts)).astype(int)
        images = [image for image, count in zip(slices, repeats, strict=True) for _ in range(count)]
        return Pictures(images, augment=split == "train", spliced_share=self.spliced_share)


class _Draws(IterableDataset):
    def __init__(self, make: Callable[[], Iterator[Draw]]) -> None:
        self.make = make

    def __iter__(self) -> Iterator[Draw]:
        return self.make()
