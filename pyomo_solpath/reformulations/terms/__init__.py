"""All that the built-in families are written with. It is public, as ``pyomo_solpath.terms``."""

from pyomo_solpath._util.checks import is_number, one_of
from pyomo_solpath.errors import DataError, OptionError, SolverError, UnsupportedError
from pyomo_solpath.modeling.components.rows import (
    Gate,
    Rows,
    Shape,
    add_cones,
    add_to,
    interleave,
    new_variables,
    triangle,
)
from pyomo_solpath.modeling.directions import fixed_directions
from pyomo_solpath.modeling.events import Event
from pyomo_solpath.modeling.expressions.piecewise import positive_part, root, step
from pyomo_solpath.modeling.expressions.tape import value_of
from pyomo_solpath.modeling.expressions.vector import Vector
from pyomo_solpath.reformulations.framework.event import AffineRow, TrainingEvent
from pyomo_solpath.reformulations.framework.exposure import Exposure
from pyomo_solpath.reformulations.framework.family import Family, ScaledFamily, WrittenModel
from pyomo_solpath.reformulations.framework.parameter import COUNT_SLACK, ParameterRange
from pyomo_solpath.reformulations.framework.training import Training
from pyomo_solpath.reformulations.framework.transformation import register_family
from pyomo_solpath.reformulations.terms.big_m import BigMIndicators, checked_big_m
from pyomo_solpath.reformulations.terms.entries import by_label, entry_array
from pyomo_solpath.reformulations.terms.estimators import (
    centred,
    deviations,
    factor_of,
    sample_factor,
    shrunk_factor,
    shrunk_mean,
    whitened,
)
from pyomo_solpath.reformulations.terms.norms import (
    add_cover,
    add_squares,
    nonnegative,
    norm,
    norms,
)
from pyomo_solpath.reformulations.terms.scales import (
    Radii,
    calibrate_spreads,
    is_shortfall,
    quantile_error,
    write_mean_with_margin,
)
from pyomo_solpath.reformulations.terms.tails import (
    Tail,
    allocated_levels,
    fitted_tails,
    quantile_rows,
)
from pyomo_solpath.solvers.outcome import Outcome, Status

__all__ = [
    "COUNT_SLACK",
    "AffineRow",
    "BigMIndicators",
    "DataError",
    "Event",
    "Exposure",
    "Family",
    "Gate",
    "OptionError",
    "Outcome",
    "ParameterRange",
    "Radii",
    "Rows",
    "ScaledFamily",
    "Shape",
    "SolverError",
    "Status",
    "Tail",
    "Training",
    "TrainingEvent",
    "UnsupportedError",
    "Vector",
    "WrittenModel",
    "add_cones",
    "add_cover",
    "add_squares",
    "add_to",
    "allocated_levels",
    "by_label",
    "calibrate_spreads",
    "centred",
    "checked_big_m",
    "deviations",
    "entry_array",
    "factor_of",
    "fitted_tails",
    "fixed_directions",
    "interleave",
    "is_number",
    "is_shortfall",
    "new_variables",
    "nonnegative",
    "norm",
    "norms",
    "one_of",
    "positive_part",
    "quantile_error",
    "quantile_rows",
    "register_family",
    "root",
    "sample_factor",
    "shrunk_factor",
    "shrunk_mean",
    "step",
    "triangle",
    "value_of",
    "whitened",
    "write_mean_with_margin",
]
