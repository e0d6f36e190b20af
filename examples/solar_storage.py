"""Size solar panels and a battery so that a site is supplied through every hour on 80% of days.

One row is one day of the typical year for Greensboro, North Carolina (NREL's TMY3 data, shipped
with pvlib). One year of seasons is neither an independent sample nor a stationary series. But a
typical year is put together to stand for the climate, so its days are taken as the whole
distribution. The verdict is exact for that year, and says nothing of a darker one.
"""

from importlib.resources import files

import pandas as pd
import pyomo.environ as pyo

import pyomo_solpath as solpath

weather = pd.read_csv(str(files("pvlib") / "data" / "723170TYA.CSV"), skiprows=1)
# kW for each kW of panel. Days run from 8 in the morning, so a night follows its own sunshine.
sunshine = (weather["GHI (W/m^2)"].to_numpy()[8:-16] / 1000).reshape(-1, 24)
LOAD_KW = [1.0] * 10 + [1.6] * 5 + [0.5] * 9

m = pyo.ConcreteModel()
m.hours = pyo.RangeSet(0, 23)
m.sun = solpath.UncertainParam(m.hours, data=sunshine)
m.panel_kw = pyo.Var(bounds=(0, 60))
m.battery_kwh = pyo.Var(bounds=(0, 60))
m.surplus = pyo.Expression(m.hours, rule=lambda m, h: m.panel_kw * m.sun[h] - LOAD_KW[h])
RESERVE = 0.25


@m.JointChanceConstraint(m.hours, probability=0.8)
def supplied(m, hour):
    """The battery starts a quarter full. It lasts if no run of hours needs more than it holds."""
    runs = [-sum(m.surplus[h] for h in range(start, hour + 1)) for start in range(hour + 1)]
    runs[0] += (1 - RESERVE) * m.battery_kwh
    return solpath.maximum(runs) <= m.battery_kwh


m.cost = pyo.Objective(expr=900 * m.panel_kw + 400 * m.battery_kwh)

print(solpath.solve(m, "cvar", weights=[1 / len(sunshine)] * len(sunshine)))
print(f"\nBuild {m.panel_kw.value:.1f} kW of panels and {m.battery_kwh.value:.1f} kWh of storage.")
