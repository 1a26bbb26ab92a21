"""GridLAB-D on a fleet like ours: houses with heat pumps, water heaters and fridges, a minute at a time."""

import subprocess

import numpy as np

HOUSES, MINUTES = 1000, 120

_RUN = """
import sys, time, gridlabd
simulator = gridlabd.GridLabD()
assert simulator.load(sys.argv[1]) == 0 and simulator.setup_after_load() == 0
started = time.perf_counter()
assert simulator.run() == 0
print(time.perf_counter() - started, simulator.get_clock())
"""


def gridlabd_device_steps_per_second(python, folder):
    """Loading the model is not counted, and there is no controller: the fleet is unmanaged."""
    rng = np.random.default_rng(0)
    houses = (
        f"""object house {{
  floor_area {rng.uniform(1200, 1800):.0f}; cooling_system_type HEAT_PUMP; heating_system_type HEAT_PUMP;
  cooling_setpoint {rng.uniform(70, 73):.1f}; heating_setpoint 60;
  object waterheater {{ tank_volume {rng.uniform(60, 100):.0f}; tank_setpoint 119; heating_element_capacity 4.5; }};
  object refrigerator {{ size {rng.uniform(20, 30):.0f}; }};
}}"""
        for _ in range(HOUSES)
    )
    span = f"starttime '2026-07-19 12:00:00'; stoptime '2026-07-19 {12 + MINUTES // 60}:00:00';"
    clock = f"clock {{ timezone UTC0; {span} }}"
    head = ["#set minimum_timestep=60", "#set maximum_synctime=60", "#set threadcount=1", clock]
    head += ["module residential { implicit_enduses NONE; }", "module tape;"]
    # The recorder makes it stop at every minute, and not only at events.
    recorder = 'object group_recorder { group "class=house"; property air_temperature; interval 60; file houses.csv; }'
    (folder / "fleet.glm").write_text("\n".join([*head, *houses, recorder, ""]))
    printed = subprocess.run(
        [python, "-c", _RUN, "fleet.glm"], cwd=folder, check=True, capture_output=True, text=True
    )
    recorded = [line for line in (folder / "houses.csv").read_text().splitlines() if not line.startswith("#")]
    assert len(recorded) >= MINUTES, printed.stdout + printed.stderr
    return 3 * HOUSES * MINUTES / float(printed.stdout.splitlines()[-1].split()[0])
