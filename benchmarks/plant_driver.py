"""The plants' side of `benchmarks.closed_loop`. It runs in their own environment, which has no vbflex.

    plant_driver.py PLANTS make OUT PLANT [options of the plants' make.py]
    plant_driver.py PLANTS loop OUT PLANT [the same]

`loop` writes a question as a line of JSON to the descriptor in ASK, and reads its answer from standard input.
"""

import json
import os
import pickle
import sys

import numpy as np

PERIOD_MIN, DWELL_MIN, WATCHED_MIN = 15, 3, 8
NO_LIMITS = {"lowest_kw": 0.0, "highest_kw": 0.0}


def ask(**question):
    os.write(int(os.environ["ASK"]), json.dumps(question, default=np.ndarray.tolist).encode() + b"\n")
    return json.loads(sys.stdin.buffer.raw.readline())


def follow(call, read, run, on, power_kw, since):
    """`read` gives the temperatures and their places in the true bands, and `run` lets a minute pass."""
    consumed_kw, beyond_c, unlocked_c, held_min = [], [], [], since
    for minute in range(PERIOD_MIN):
        temperature_c, ambient_c, _ = read()
        state = {"temperature_c": temperature_c.round(1), "is_on": on, "power_kw": power_kw.round(3)}
        power_kw = run(dict(ask(call=call, minute=minute, since=since, ambient_c=ambient_c, **state)))
        held_min, on = np.where(on == (power_kw > 0), held_min + 1, 1), power_kw > 0
        consumed_kw.append(power_kw.sum())
        beyond_c.append(read()[2])
        unlocked_c.append(beyond_c[-1] * (held_min > DWELL_MIN))
    ask(
        call=call, consumed_kw=np.array(consumed_kw), beyond_c=np.max(beyond_c), unlocked_c=np.max(unlocked_c)
    )


def tank_periods(out):
    import tanks as plant

    specs, periods = pickle.loads((out / "states.pickle").read_bytes())
    fleet = [plant.Tank(*spec) for spec in specs] * len(plant.COPIES)
    kw, top_c, band_c = np.array([(tank.kw, tank.top_c, tank.band_c) for tank in fleet]).T

    def play(call, nodes, on, since, draws):
        nodes, running, minutes = nodes.copy(), on.copy(), iter(draws)

        def read():
            reading_c = fleet[0].thermostat_c(nodes)
            # A draw takes any tank below its band. Only one that is then left off is the controller's doing.
            return reading_c, plant.ROOM_C, np.maximum(reading_c - top_c, (top_c - band_c - was_c) * ~running)

        def run(commands):
            was_c[:] = fleet[0].thermostat_c(nodes)
            for i, draw in enumerate(next(minutes).tolist()):
                nodes[i], running[i] = fleet[i].step(nodes[i], commands.get(i, running[i]), draw)
            return kw * running

        was_c = top_c.copy()
        follow(call, read, run, on, kw * on, since)

    for number, period in enumerate(periods):
        for call in ask(period=number):
            play(call, *period)


def make_tanks(out, options):
    import tanks as plant

    periods, specs, tank = [], [], plant.Tank

    def keep(t, _tanks, nodes, on, draws):
        starts = [t + copy * plant.DAY for copy in plant.COPIES]
        parts = [(nodes[s], on[s - 1], plant.minutes_held(on, s), draws[s : s + PERIOD_MIN]) for s in starts]
        *states, drawn = zip(*parts, strict=True)
        periods.append((*map(np.concatenate, states), np.hstack(drawn)))
        return NO_LIMITS

    plant.limits_at, plant.Tank = keep, lambda *spec: specs.append(spec) or tank(*spec)
    run = plant.simulate(**options)
    out.mkdir(parents=True, exist_ok=True)
    (out / "states.pickle").write_bytes(pickle.dumps((specs, periods)))
    return run


def run_houses(heating, options, closed):
    import houses as plant

    def play(self, call, on, since):
        def read():
            place, band_c = self.look(), self.bands_f / 1.8
            reading_c = plant.celsius(self.setpoints_f) + self.sign * (place - 0.5) * band_c
            running = self.read("hvac_load") > 0
            now = 0.5 + self.sign * (self.recent_f[-1] - self.setpoints_f) / self.bands_f
            # A house that the weather carries past the far edge, with its pump off, is not the controller's doing.
            beyond = np.where(running, now - 1, -now)
            return reading_c, plant.celsius(self.read_sky("temperature")), beyond * band_c

        def run(commands):
            """A command moves the set point for one minute. The house's own thermostat does the rest."""
            for i, name in enumerate(self.names):
                shift_f = self.sign * (8 if commands[i] else -8) if i in commands else 0
                self.sim.set_property(name, self.setpoint_name, f"{self.setpoints_f[i] + shift_f:.2f}")
            self.step()
            return self.read("hvac_load")

        follow(call, read, run, on, self.read("hvac_load"), since)

    def live_closed(houses, starts, _minutes):
        """Reading the houses takes most of the time, so it begins only shortly before each period."""
        minute = -plant.WARM_UP + 1
        for number, start in enumerate(starts):
            for _ in range(start - WATCHED_MIN - minute):
                houses.sim.step()
            for _ in range(min(start - minute, WATCHED_MIN)):
                houses.step()
                running.append(houses.read("hvac_load") > 0)
            minute, recent = start, np.array(running[: -WATCHED_MIN - 1 : -1])
            for call in ask(period=number):
                plant.in_a_copy(
                    play, houses, call, recent[0], np.cumprod(recent == recent[0], axis=0).sum(axis=0)
                )
        sys.exit()

    running = []
    plant.Houses.limits_now = lambda *_: NO_LIMITS
    plant.live = live_closed if closed else plant.live
    return plant.simulate(heating=heating, **options)


def main():
    sys.path[0], closed = sys.argv.pop(1), sys.argv.pop(1) == "loop"
    import dataset
    import make

    options = make.parse()
    out, name = options.pop("out"), options.pop("plant")
    if name == "tanks" and closed:
        tank_periods(out / name)
        return
    run = (
        make_tanks(out / name, options) if name == "tanks" else run_houses(name == "winter", options, closed)
    )
    if not closed:
        dataset.write(run, out / name)


if __name__ == "__main__":
    main()
