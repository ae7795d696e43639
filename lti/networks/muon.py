"""Muon for convolutions, which reaches a given loss in fewer images than Adam."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from lti.networks.precision import has_native_bfloat16


class Muon(torch.optim.AdamW):
    """Orthogonalised momentum for the groups marked ``orthogonal``, and AdamW for the rest.

    ``torch.optim.Muon`` takes only matrices, and always works in bfloat16, which many CPUs emulate slowly.
    """

    def __init__(self, groups: Iterable[dict[str, Any]], lr: float, weight_decay: float) -> None:
        super().__init__(groups, lr, betas=(0.9, 0.99), weight_decay=weight_decay, foreach=True)

    def step(self, closure: Any = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            alike = defaultdict(list)
            for parameter in group["params"] if group.get("orthogonal") else ():
                if parameter.grad is not None:
                    alike[parameter.shape].append(parameter)
            for parameters in alike.values():
                self._orthogonal_step(parameters, group)
        super().step()
        return loss

    @torch.no_grad()
    def _orthogonal_step(self, parameters: list[Any], group: dict[str, Any]) -> None:
        """For weights of one shape together, which spares a GPU most of the launches."""
        gradients = [parameter.grad for parameter in parameters]
        for parameter in parameters:
            if not self.state[parameter]:
                self.state[parameter].update(step=torch.tensor(0.0), momentum=torch.zeros_like(parameter.grad))
            parameter.grad = None  # AdamW passes over a parameter without a gradient.
        momenta = [self.state[parameter]["momentum"] for parameter in parameters]
        torch._foreach_lerp_(momenta, gradients, 0.08)
        ahead = torch.stack(torch._foreach_lerp(gradients, momenta, 0.92))
        # Scaled to the size of an Adam step, so that one learning rate serves both.
        size = 0.2 * max(ahead.flatten(2).shape[1:]) ** 0.5
        steps = _orthogonalised(ahead.flatten(2)).reshape(ahead.shape).to(ahead.dtype)
        torch._foreach_mul_(parameters, 1 - group["lr"] * group["weight_decay"])
        torch._foreach_add_(parameters, steps.unbind(), alpha=-group["lr"] * size)


def parameter_groups(network: nn.Module, orthogonal: bool = True) -> list[dict[str, Any]]:
    """Hidden convolutions, and the rest. ``rate`` is a factor on the learning rate."""
    hidden = [p for name, p in network.named_parameters() if p.ndim == 4 and "head" not in name]
    rest = [p for p in network.parameters() if all(p is not q for q in hidden)]
    return [{"params": hidden, "orthogonal": orthogonal}, {"params": rest, "weight_decay": 0.0, "rate": 0.5}]


def _orthogonalised(matrix: Tensor) -> Tensor:
    """Bring all singular values of each of a batch near 1, by a quintic Newton-Schulz iteration."""
    if matrix.shape[1] > matrix.shape[2]:
        return _orthogonalised(matrix.mT).mT
    matrix = matrix / (matrix.norm(dim=(1, 2), keepdim=True) + 1e-12)
    if matrix.is_cuda or (matrix.is_cpu and has_native_bfloat16()):
        matrix = matrix.bfloat16()
    for _ in range(5):
        gram = matrix @ matrix.mT
        matrix = torch.baddbmm(matrix, torch.baddbmm(gram, gram, gram, beta=-4.775, alpha=2.0315), matrix, beta=3.4445)
    return matrix
