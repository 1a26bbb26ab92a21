from datetime import timedelta

import numpy as np
from numpy.testing import assert_array_equal

from tests.builders import NOW, make_workspace
from vbflex.pipeline.simulation.world import observe
from vbflex.store.series import load_observations, save_observations
from vbflex.weather.series import DatedSeries, TypicalYear

DAY = timedelta(days=1)


def store(workspace, temp_air_c, ghi_w_m2, synthetic=False):
    times_s = NOW.timestamp() + 60.0 * np.arange(len(temp_air_c))
    ghi_w_m2 = ghi_w_m2 and np.array(ghi_w_m2, float)
    series = DatedSeries(times_s, np.array(temp_air_c, float), "a station", synthetic, ghi_w_m2=ghi_w_m2)
    with workspace.database.writing() as session:
        save_observations(session, "madrid", series)
        return load_observations(session, "madrid", NOW, NOW + DAY)


def test_a_reading_without_irradiance_leaves_the_stored_one(database_url, tmp_path):
    workspace = make_workspace(tmp_path)
    store(workspace, [20, 21, 22], [500, 600, None])
    again = store(workspace, [25, 26, 27], [None, 0, None])
    assert again.temp_air_c.tolist() == [25, 26, 27]
    assert_array_equal(again.ghi_w_m2, [500, 0, np.nan])


def test_a_simulated_irradiance_never_passes_for_a_measured_one(database_url, tmp_path):
    workspace = make_workspace(tmp_path)
    assert store(workspace, [20], [500], synthetic=True).ghi_w_m2.tolist() == [500]
    assert store(workspace, [25], None).ghi_w_m2 is None


def test_simulated_observations_have_the_true_irradiance(tmp_path):
    workspace = make_workspace(tmp_path)
    truth = TypicalYear(np.full(8760, 20.0), "a year", ghi_w_m2=np.full(8760, 321.0))
    with workspace.database.writing() as session:
        observe(session, workspace, [truth], NOW - DAY, NOW)
        assert load_observations(session, "madrid", NOW - DAY, NOW).ghi_w_m2.tolist() == [321] * 24
