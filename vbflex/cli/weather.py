"""`vbflex weather`: look into weather files."""

from typing import Annotated

import typer

from vbflex.cli.options import ColumnOption, TimezoneOption, UnitOption, described
from vbflex.cli.output import JsonFlag, note, print_json, print_table
from vbflex.cli.predict import weather_argument

app = typer.Typer(help="Look into weather files, and store observations.", no_args_is_help=True)


@app.command()
def show(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="A typical year, a dated series, or the word synthetic.")
    ],
    at: Annotated[
        str, typer.Option(metavar="TIME", help="The instant. Without an offset it is Madrid time.")
    ],
    column: ColumnOption = None,
    unit: UnitOption = None,
    timezone: TimezoneOption = None,
    json: JsonFlag = False,
) -> None:
    """Show the temperature that a file gives for an instant, and the irradiance if it has one."""
    import numpy as np

    from vbflex.tables import parse_time
    from vbflex.weather.series import temperatures_c

    time = parse_time(at)
    weather = weather_argument(file if file == "synthetic" else described(file, column, unit, timezone))
    epoch_s = np.array([time.timestamp()])
    temp_air_c = round(float(temperatures_c(weather, epoch_s)[0]), 4)
    ghi_w_m2 = round(float(weather.sample_ghi(epoch_s)[0]), 2)
    sun = {} if np.isnan(ghi_w_m2) else {"ghi_w_m2": ghi_w_m2}
    if json:
        about = {"source": weather.source, "synthetic": weather.synthetic, "warnings": weather.warnings}
        print_json({"time": time, "temp_air_c": temp_air_c} | sun | about)
        return
    label = " (synthetic)" if weather.synthetic and "synthetic" not in weather.source else ""
    cells = {"°C": f"{temp_air_c:.2f}"} | ({"W/m²": f"{ghi_w_m2:.0f}"} if sun else {})
    print_table(("time", *cells, "source"), [(time, *cells.values(), weather.source + label)])
    for warning in weather.warnings:
        note(f"Warning: {warning}")
