"""A peer that is handed the wrong conventions would lose every benchmark."""

import numpy as np
import pytest
import torch

import lti
from scripts.benchmarks._contenders import CONE_PEERS, DEEPINVERSE, OTHERS, TV
from tests.objects import analytic, error, fan, parallel


@pytest.mark.parametrize("contender", [TV, DEEPINVERSE, *OTHERS], ids=lambda contender: contender.name)
@pytest.mark.parametrize("beam", [parallel, fan])
def test_each_contender_recovers_a_fully_measured_object(contender, beam):
    pytest.importorskip(contender.function.split(":")[0], reason="needs the extra benchmark")
    geometry = beam(np.arange(0, 360 if beam is fan and contender.has_fan else 180, 4), 64)
    geometry = (geometry if contender.has_fan else parallel(geometry.angles_deg, 64)).replace(detector_count=96)
    truth, scan = analytic(geometry, 64, noise=0.002)
    setting = contender.settings[len(contender.settings) // 2]
    attempts = contender.attempts(scan, 64, 0.01 if setting is None else setting)
    assert any(error(attempt.image.astype("f4"), truth) < 0.15 for attempt in attempts)


@pytest.mark.parametrize("contender", CONE_PEERS, ids=lambda contender: contender.name)
def test_each_cone_beam_peer_finds_a_lopsided_ball_where_it_is(contender):
    pytest.importorskip("itk" if "RTK" in contender.name else "mbirjax", reason="needs the extra benchmark")
    grid, cone = (
        lti.Grid((24, 24, 24)),
        lti.ConeBeam(range(0, 360, 10), (32, 32), 1.5, source_origin=90, source_detector=135),
    )
    z, y, x = np.ogrid[:24, :24, :24]
    truth = torch.from_numpy((np.sqrt((z - 9) ** 2 + (y - 14) ** 2 + (x - 8) ** 2) < 5).astype("f4"))
    attempts = contender.attempts(lti.Scan(lti.Radon(cone, grid)(truth), cone, grid), 24, contender.settings[-2])
    assert error(next(attempts).image.copy(), truth) < 0.4
