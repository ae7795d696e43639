"""Runs a plan's blocks, and joins what they give."""

import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from lti.core.progress import steps
from lti.core.reconstruction import Reconstruction
from lti.pipeline.plan import Plan
from lti.pipeline.tiles.levels import TiledRun
from lti.problem.source import Source


def run_blocks(plan: Plan, source: Source) -> tuple[list[Reconstruction], list[float]]:
    """The result of each block, and the norm of its data."""
    if plan.tiling is not None:
        with tempfile.TemporaryDirectory(prefix="lti-") as folder:
            (levels := TiledRun(plan, source, Path(folder))).require_disk(0)
            levels.solve()
            parts = [levels.part(block.slices) for block in plan.blocks]
        like = source.sample.sinogram
        return [part.with_tensors(lambda values: values.to(like)) for part in parts], [1.0] * len(parts)
    parts, norms = [], []
    for number in steps("slices", len(plan.blocks)) if len(plan.blocks) > 1 else [0]:
        block = plan.blocks[number]
        scan = source.read(block.rows)
        parts.append(plan.for_block(block).run(scan))
        norms.append(float(scan.sinogram.detach().norm()))
    return parts, norms


def joined(parts: Sequence[Reconstruction], data_norms: Sequence[float]) -> Reconstruction:
    """The blocks of one plan as one result. Settings and history are those of the block with most signal."""
    main = parts[max(range(len(parts)), key=data_norms.__getitem__)]
    images: dict[str, Any] = {name: torch.cat([part.tensors()[name] for part in parts]) for name in main.tensors()}
    images["meshes"] = tuple(mesh for part in parts for mesh in part.meshes)
    return replace(main, residual=joined_residual([part.residual for part in parts], data_norms), **images)


def joined_residual(residuals: Sequence[float], data_norms: Sequence[float]) -> float:
    total = sum(norm**2 for norm in data_norms)
    squares = sum((residual * norm) ** 2 for residual, norm in zip(residuals, data_norms, strict=True))
    return (squares / total) ** 0.5 if total else 0.0
