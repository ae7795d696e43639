"""PDHG for total variation on the CPU, which visits one subset of the data in each step."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lti.core.progress import steps
from lti.operators.compiled import in_threads
from lti.solvers import tv_kernels
from lti.solvers.base import has_settled
from lti.solvers.pdhg import RELAXATION, SquaredError

_LEAD = 0.5
"""For each other subset: the share of the newest change that is taken ahead, as their duals lag behind."""
_PIXELS_A_THREAD = 200_000


@dataclass
class OrderedTv:
    """Minimises Σ ``terms`` + Σ weight·(|∇x| + sparsity·|x|) over x ≥ ``floor`` within ``support``.

    ``weight`` is one number a slice, and ``floor`` is that or an image.

    With one term these are the steps of ``Pdhg``. With more, see Chambolle, Ehrhardt, Richtárik and Schönlieb,
    "Stochastic primal-dual hybrid gradient algorithm with arbitrary sampling and imaging applications".
    ``variation_share`` is the penalty's part of the step budget. With ``free_edge`` the support's edge costs nothing.
    """

    terms: Sequence[SquaredError]
    weight: Tensor
    tau: float
    variation_share: float
    in_3d: bool
    floor: Tensor
    support: Tensor | None = None
    free_edge: bool = False
    sparsity: float = 0.0
    history: list[float] = field(default_factory=list)

    def run(self, x: Tensor, iterations: int, tolerance: float = 0.0, label: str = "tv") -> Tensor:
        """As ``Solver.run``, from the image ``x`` [slice, row, col] to the last one."""
        images, pull, change = x.expand(3, *x.shape).contiguous(), x.new_zeros(x.shape), x.new_zeros(x.shape)
        duals, variation = [torch.zeros_like(term.data) for term in self.terms], x.new_zeros(2 + self.in_3d, *x.shape)
        weights = self.weight.to(x).flatten().expand(len(x)).contiguous()
        floors = (self.floor.to(x) + x.new_zeros(len(x), 1, x.shape[2])).contiguous()
        bounds = floors, self.tau * self.sparsity * weights
        ones = x.new_ones(1, *x.shape[1:])
        mask = ones if self.support is None else (self.support.to(x) * ones).contiguous()
        primal_steps = x.new_tensor([self.tau, RELAXATION, _LEAD * (len(self.terms) - 1)])
        dual_steps = x.new_tensor([self.variation_share / (4 * len(variation) * self.tau), RELAXATION])
        # Relaxing a subset's dual as well lets errors grow where only its own views see the object.
        relaxation, self.history = RELAXATION if len(self.terms) == 1 else 1.0, []
        with closing(steps(label, iterations)) as budget:
            for index in budget:
                sums = _by_rows(tv_kernels.descend, x, images, pull, change, variation, *bounds, mask, primal_steps)
                moved, size = np.sqrt(np.sum(sums, 0))
                self.history.append(float(moved / max(size, 1e-30)))
                if index == iterations - 1 or has_settled(self.history, tolerance):
                    break
                edges = mask if self.free_edge else ones
                _by_rows(tv_kernels.ascend, x, images[2], variation, weights, edges, dual_steps)
                term, dual = self.terms[index % len(duals)], duals[index % len(duals)]
                rise = term.ascend(dual, term.operator(images[2])).sub_(dual).mul_(relaxation)
                dual += rise
                change = term.operator.adjoint(rise).contiguous()
        return images[0].clone()


def _by_rows(kernel: Callable[..., Any], image: Tensor, *tensors: Tensor) -> list[Any]:
    count = max(1, min(torch.get_num_threads(), image.numel() // _PIXELS_A_THREAD))
    edges, arrays = np.linspace(0, len(image) * image.shape[1], count + 1).astype(int), [t.numpy() for t in tensors]
    return in_threads(lambda rows: kernel(*arrays, *rows), list(pairwise(edges.tolist())))
