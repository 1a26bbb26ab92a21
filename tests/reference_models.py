"""Tanks, houses and relays in plain Python, a device at a time and in physical units, written to be read."""

import math

import numpy as np

WATER = 0.001163  # kWh per litre and degree
STEP_H = 1 / 60


class Plain:
    """One device with its thermostat and its relay. `devices` has the arrays of the engine's `Devices`."""

    timer_binds_thermostat = False

    def __init__(self, devices, k):
        self.p = {name: values[k] for name, values in vars(devices).items() if name not in ("state", "own")}
        self.p |= {name: values[k] for name, values in devices.own.items()}
        self.s = 1 if self.p["cools"] else -1
        self.on = self.calls = devices.state.is_on[k] == 1
        self.rested_min, self.held_min = devices.state.minutes_since_switch[k], 0
        self.free = False

    @property
    def need(self):
        return self.s * (self.reading_c - self.p["setpoint_c"])

    def thermostat(self, managed):
        band, rested = self.p["half_band_c"], self.rested_min >= self.p["min_dwell_min"]
        awake = rested or not self.timer_binds_thermostat
        must_run, must_stop = awake and self.need >= band, awake and self.need <= -band
        self.calls = (self.calls or must_run) and not must_stop
        if self.need < band:
            self.held_min = 0
        if managed and self.held_min < self.p["hold_off_min"]:
            must_run = False
        if self.p["cut"]:
            must_run, must_stop = must_run or (self.calls and rested and not managed), not self.calls
        self.set((self.on or must_run) and not must_stop)
        self.free = not (must_run or must_stop) and self.rested_min >= self.p["min_dwell_min"]

    def set(self, on):
        if on != self.on:
            self.on, self.rested_min = on, 0

    def lasts_min(self, around):
        if not self.on:
            return self.endurance_min(True, around)
        in_band_min = self.endurance_min(False, around) if self.need < self.p["half_band_c"] else 0
        return in_band_min + max(self.p["hold_off_min"] - self.held_min, 0)

    def live(self, around):
        self.held_min += not self.on and self.need >= self.p["half_band_c"]
        self.rested_min += 1
        self.step(around)


class PlainTank(Plain):
    """Its only draw is the one under way at the start."""

    def __init__(self, devices, k):
        super().__init__(devices, k)
        unseen = {name: values[k] for name, values in devices.state.unseen.items()}
        above_c = [unseen[f"above_{n}_c"] for n in (1, 2, 3)]
        self.layers_c = np.array([unseen["below_c"], devices.state.temperature_c[k], *above_c])
        below = self.p["element_height"]
        sensor = (1 - below) * self.p["thermostat_share"]
        shares = np.array([below, sensor, *((1 - below - sensor) * np.array([0.22, 0.33, 0.45]))])
        self.litres = shares * self.p["capacitance_kwh_per_c"] / WATER
        self.to_draw_l, self.lost_kwh = unseen["still_to_draw_l"], 0.0

    @property
    def reading_c(self):
        return self.layers_c[1]

    def power_kw(self, around):
        return self.p["rated_power_kw"]

    def endurance_min(self, started, around):
        p = self.p
        loss_kw = (self.reading_c - around["indoor_c"]) / p["resistance_c_per_kw"]
        kw, room_c = (
            (p["rated_power_kw"] * p["cop"], p["half_band_c"] + self.need)
            if started
            else (loss_kw, p["half_band_c"] - self.need)
        )
        return 60 * room_c * p["capacitance_kwh_per_c"] / kw

    def step(self, around):
        p, mains_c, layers_c, litres = self.p, around["mains_c"], self.layers_c, self.litres
        tap_l = min(self.to_draw_l, 8)
        self.to_draw_l -= tap_l
        if hot_l := tap_l * (45 - mains_c) / (max(layers_c[-1], 45) - mains_c):
            passing_c = mains_c
            for n, volume_l in enumerate(litres):
                pushed_l = min(hot_l, volume_l)
                leaving_c = (pushed_l * layers_c[n] + (hot_l - pushed_l) * passing_c) / hot_l
                layers_c[n] += pushed_l / volume_l * (passing_c - layers_c[n])
                passing_c = leaving_c
            self.lost_kwh += WATER * hot_l * (passing_c - mains_c)

        loss_kw = (layers_c - around["indoor_c"]) / p["resistance_c_per_kw"] * litres / litres.sum()
        falling_kw = p["layer_conduction_kw_per_c"] * np.diff(layers_c)
        gain_kw = np.append(falling_kw, 0) - np.append(0, falling_kw) - loss_kw
        gain_kw[1] += self.on * p["rated_power_kw"] * p["cop"]
        layers_c += gain_kw * STEP_H / (WATER * litres)
        self.lost_kwh += loss_kw.sum() * STEP_H
        for top in range(2, 5):
            if layers_c[top - 1] > layers_c[top]:
                layers_c[1 : top + 1] = np.average(layers_c[1 : top + 1], weights=litres[1 : top + 1])


class PlainHouse(Plain):
    """Without noise."""

    timer_binds_thermostat = True

    def __init__(self, devices, k):
        super().__init__(devices, k)
        self.reading_c, self.mass_c = devices.state.temperature_c[k], devices.state.unseen["mass_c"][k]

    def power_kw(self, around):
        warmer_c = around["outdoor_c"] - self.p["rated_outdoor_c"]
        return round(self.p["rated_power_kw"] * (1 + self.p["power_slope_per_c"] * warmer_c), 3)

    def endurance_min(self, started, around):
        return 4 * (1 + (1 if started else -1) * self.need / self.p["half_band_c"])

    def step(self, around):
        p, outdoor_c, sun = self.p, around["outdoor_c"], around["sun_w_m2"] / 1000
        low_sun = sun / math.hypot(1, sun / 0.25)
        weekend, hour = divmod(around["hour"], 24)
        gains_kw = np.interp(hour, np.arange(24) + 0.5, p["gains_kw"].reshape(2, 24)[int(weekend)], period=24)
        pump_kw = (
            p["rated_power_kw"] * p["cop"] * (1 + p["heat_slope_per_c"] * (outdoor_c - p["rated_outdoor_c"]))
        )
        heat_kw = (
            gains_kw + p["sun_air_m2"] * sun + p["low_sun_air_m2"] * low_sun - self.s * self.on * pump_kw
        )

        # The air's mean over the minute is where what it gains in half a minute would take it.
        envelope, coupling = 1 / p["resistance_c_per_kw"], p["mass_coupling_kw_per_c"]
        inertia = 2 * p["capacitance_kwh_per_c"] / STEP_H
        mean_c = (inertia * self.reading_c + envelope * outdoor_c + coupling * self.mass_c + heat_kw) / (
            inertia + envelope + coupling
        )
        mass_kw = coupling * (mean_c - self.mass_c) + p["sun_mass_m2"] * sun + p["low_sun_mass_m2"] * low_sun
        self.mass_c += mass_kw * STEP_H / p["mass_kwh_per_c"]
        self.reading_c = 2 * mean_c - self.reading_c


def step_fleet(fleet, around, target_kw):
    """One minute under the controller, or with a target of NaN without it. Returns the consumption."""
    managed = not math.isnan(target_kw)
    for device in fleet:
        device.thermostat(managed)
    if managed:
        missing_kw = target_kw - sum(device.power_kw(around) for device in fleet if device.on)
        way = 1 if missing_kw > 0 else -1
        able = [device for device in fleet if device.free and device.on == (way < 0)]
        for device in sorted(able, key=lambda device: -device.lasts_min(around)):
            if way * missing_kw <= device.power_kw(around) / 2 + 1e-9:
                break
            device.set(way > 0)
            missing_kw -= way * device.power_kw(around)
    consumed_kw = sum(device.power_kw(around) for device in fleet if device.on)
    for device in fleet:
        device.live(around)
    return consumed_kw
