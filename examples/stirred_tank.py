"""Size an IDAES stirred tank, so that it converts enough of an uncertain feed on 90% of days.

It needs the extras [ipopt] for IDAES, and [nlp] unless IPOPT is installed.
"""

import numpy as np
import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.models.properties.examples import saponification_reactions, saponification_thermo
from idaes.models.unit_models import CSTR

import pyomo_solpath as solpath

FEED = {"H2O": 55388, "NaOH": 100, "EthylAcetate": 100, "SodiumAcetate": 0, "Ethanol": 0}


def flowsheet(flow: float = 1e-3, temperature: float = 303.15) -> pyo.ConcreteModel:
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    m.fs.properties = saponification_thermo.SaponificationParameterBlock()
    packages = {"property_package": m.fs.properties}
    m.fs.reactions = saponification_reactions.SaponificationReactionParameterBlock(**packages)
    m.fs.tank = tank = CSTR(reaction_package=m.fs.reactions, has_heat_of_reaction=True, **packages)
    tank.inlet.flow_vol.fix(flow)
    tank.inlet.temperature.fix(temperature)
    tank.inlet.pressure.fix(101325)
    for component, concentration in FEED.items():
        tank.inlet.conc_mol_comp[0, component].fix(concentration)
    tank.volume.setlb(1e-4)
    m.converted = pyo.Constraint(expr=tank.outlet.conc_mol_comp[0, "EthylAcetate"] <= 10)
    m.size = pyo.Objective(expr=tank.volume[0])
    return m


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    flows, temperatures = rng.lognormal(np.log(1e-3), 0.1, 500), rng.normal(303, 3, 500)
    m = solpath.from_builder(flowsheet, flow=flows, temperature=temperatures)
    volume = m.fs.tank.volume[0]
    states = [v for v in m.fs.tank.component_data_objects(pyo.Var) if v is not volume]
    m.states = solpath.Recourse(states, policy="optimal", probability=0.9)
    print(solpath.solve(m), f"\n\nA tank of {1000 * volume.value:.2f} litres.")
