"""Simulated phase contrast, by the propagation of waves and not by the models of the filters that undo it."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from scripts.benchmarks.simulators.tilt_series import Particles

_OVERSAMPLING, _LAYER_ANGSTROMS = 4, 100.0


@dataclass(frozen=True)
class Balls:
    """A body of one material with pores and denser grains. Each row of ``balls`` is x, y, row, radius, attenuation."""

    balls: np.ndarray
    shape: tuple[int, int]
    """Of the detector."""

    @classmethod
    def random(cls, seed: int, shape: tuple[int, int], peak: float = 0.3, is_centred: bool = False) -> "Balls":
        """``peak`` is about the largest line integral."""
        random, radius = np.random.default_rng(seed), 0.33 * shape[1]
        middle = np.r_[random.uniform(-0.05, 0.05, 2) * shape[1] * (not is_centred), 0]
        balls = [np.r_[middle, radius, 1]]
        for _ in range(300):
            size, place = random.uniform(0.06, 0.25) * radius, random.uniform(-1, 1, 3) * (radius, radius, shape[0] / 2)
            is_apart = all(np.linalg.norm(middle + place - ball[:3]) > size + ball[3] + 1 for ball in balls[1:])
            if len(balls) < 20 and is_apart and np.linalg.norm(place) + size < 0.92 * radius:
                balls.append(np.r_[middle + place, size, random.choice([-1, -1, 0.7])])
        return cls(np.array(balls) * (1, 1, 1, 1, peak / (2 * radius)), shape)

    def volume(self) -> np.ndarray:
        rows, y, x = np.ix_(*(_places(side, 2) for side in (*self.shape, self.shape[1])))
        fine = sum(
            value * ((x - across) ** 2 + (y + up) ** 2 + (rows - row) ** 2 < radius**2)
            for across, up, row, radius, value in self.balls
        )
        return _binned(np.asarray(fine), 2)

    def transmission(self, angles_deg: np.ndarray, length: float, delta_beta: float, blur: float = 0.6) -> np.ndarray:
        """``[view, row, bin]`` after Fresnel propagation. ``length`` is Paganin's, √(λzδ/4πβ), in pixels."""
        margin = 8
        rows, bins = np.ix_(*(_places(side + 2 * margin, _OVERSAMPLING) for side in self.shape))
        squares = np.add.outer(*((2 * np.pi * fft.fftfreq(n.size, 1 / _OVERSAMPLING)) ** 2 for n in (rows, bins)))
        propagator, views = np.exp(-1j * length**2 / delta_beta * squares).astype(np.complex64), []
        for angle in np.deg2rad(angles_deg):
            path = np.zeros(squares.shape, np.float32)
            for x, y, row, radius, value in self.balls:
                across = x * np.cos(angle) + y * np.sin(angle)
                path += 2 * value * np.sqrt((radius**2 - (bins - across) ** 2 - (rows - row) ** 2).clip(0))
            wave = fft.ifft2(fft.fft2(np.exp(-(1 + 1j * delta_beta) * path / 2)) * propagator)
            seen = fft.ifft2(fft.fft2(np.abs(wave) ** 2) * np.exp(-(blur**2) * squares / 2)).real
            views.append(_binned(seen, _OVERSAMPLING)[margin:-margin, margin:-margin])
        return np.stack(views)


def _places(count: int, oversampling: int) -> np.ndarray:
    return (np.arange(count * oversampling) + 0.5) / oversampling - count / 2


def _binned(fine: np.ndarray, factor: int) -> np.ndarray:
    blocks = fine.reshape([part for side in fine.shape for part in (side // factor, factor)])
    return blocks.mean(tuple(range(1, blocks.ndim, 2)))


def cryo_series(
    particles: Particles,
    angles_deg: np.ndarray,
    shape: tuple[int, int],
    pixel_angstroms: float,
    defocus_um: float,
    dose: float,
    hand: int = 1,
    seed: int = 0,
) -> np.ndarray:
    """Counts ``[view, row, bin]`` at 300 kV and 7% amplitude contrast, taken outwards from 0° with ``dose`` in all.

    Each particle has the defocus of its own height, and the wave is propagated, so the contrast is not linear in it.
    ``particles`` hold radians of phase. Damage wipes out their detail by Grant and Grigorieff's critical exposure.
    """
    margin, wavelength, amplitude = 24, 0.019687, 0.07
    wide = shape[0] + 2 * margin, shape[1] + 2 * margin
    squares = np.add.outer(*(fft.fftfreq(side, pixel_angstroms) ** 2 for side in wide)).clip(1e-12)
    received = (np.argsort(np.argsort(np.abs(angles_deg), kind="stable")) + 0.5) * dose / len(angles_deg)
    views = []
    for angle, exposure in zip(angles_deg, received, strict=True):
        x, y = particles.balls[:, :2].T
        heights = hand * (x * np.sin(np.deg2rad(angle)) - y * np.cos(np.deg2rad(angle))) * pixel_angstroms
        layers, scattered = np.round(heights / _LAYER_ANGSTROMS), np.zeros(wide, complex)
        for layer in np.unique(layers):
            phases = Particles(particles.balls[layers == layer], 0, 0).views(np.array([angle]), wide)[0]
            damaged = fft.ifft2(fft.fft2(phases) * np.exp(-exposure / (0.49 * squares**-0.8325 + 5.62))).real
            wave = fft.fft2(np.expm1((1j * math.sqrt(1 - amplitude**2) - amplitude) * damaged))
            defocus = defocus_um * 1e4 + layer * _LAYER_ANGSTROMS
            scattered += wave * np.exp(1j * np.pi * wavelength * squares * (defocus - 1.35e7 * wavelength**2 * squares))
        passed = np.exp(-particles.matrix * particles.thickness / np.cos(np.deg2rad(angle)))
        views.append(passed * np.abs(1 + fft.ifft2(scattered))[margin:-margin, margin:-margin] ** 2)
    electrons = dose / len(angles_deg) * pixel_angstroms**2
    return np.random.default_rng(seed).poisson(electrons * np.stack(views)).astype(np.float32)
