"""A peer that is handed the wrong conventions would lose every benchmark."""

import numpy as np
import pytest

from lti.evaluation.benchmarks._contenders import DEEPINVERSE, OTHERS, TV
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
