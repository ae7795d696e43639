"""Beam hardening of one material, as a polynomial in the measured value."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lti.core.scan import HARDENING, Scan


def correct_hardening(scan: Scan, coefficients: Sequence[float]) -> Scan:
    """Replace each value y by Σ coefficients[k]·yᵏ."""
    corrected = torch.zeros_like(scan.sinogram)
    for coefficient in reversed(coefficients):
        corrected = corrected * scan.sinogram + coefficient
    return replace(scan, sinogram=corrected, levels=None)


def as_measured(scan: Scan) -> Scan:
    """Without the correction that calibration found, for a curve that is known better."""
    found = next((each.found for each in scan.estimates if each.name == HARDENING and each.is_applied), 0.0)
    if not found:
        return scan
    measured = 2 * scan.sinogram / (1 + (1 + 4 * found * scan.sinogram).clamp_min(0).sqrt())
    others = tuple(each for each in scan.estimates if each.name != HARDENING)
    return replace(scan, sinogram=measured, levels=None, estimates=others)


def apply_cubic_hardening(data: Tensor, coefficient: Tensor | float, peak: float) -> Tensor:
    """Lengthen paths that read ``peak`` by the share ``coefficient``, and keep each slice's norm."""
    changed = data * (1 + coefficient * (data / peak) ** 2)
    before, after = (values.square().sum((-2, -1), keepdim=True) for values in (data, changed))
    return changed * (before / after.clamp_min(1e-30)).sqrt()


def fit_hardening(sinograms: Sequence[Tensor], path_lengths: Sequence[Tensor], degree: int = 3) -> list[float]:
    """The polynomial, with slope 1 at zero, that makes scans proportional to known path lengths.

    Each scan has a factor of its own, since tube and material differ from day to day.
    """
    powers = [np.vander(sinogram.double().flatten().numpy(), degree + 1, increasing=True) for sinogram in sinograms]
    lengths = [length.double().flatten().numpy() for length in path_lengths]
    factors = np.ones(len(lengths))
    for _ in range(20):
        target = np.concatenate([factor * length for factor, length in zip(factors, lengths, strict=True)])
        coefficients = np.linalg.lstsq(np.concatenate(powers), target)[0]
        factors = np.array([(p @ coefficients) @ n / (n @ n) for p, n in zip(powers, lengths, strict=True)])
    return (coefficients / coefficients[1]).tolist()
