"""The figures in the nine tables of H. Lam and H. Qian, "Combating Conservativeness in Data-Driven
Optimization under Uncertainty: A Solution Path Approach"."""

from typing import NamedTuple

COLUMNS = ("baseline", "supremum", "normalized_supremum", "gaussian", "average")


class Table(NamedTuple):
    """``paper`` has the mean objective and the percentage feasible, for each of COLUMNS.

    ``check`` has the same from a separate NumPy calculation on our instance, for the one table in
    which the paper's unpublished instance makes a large difference.
    """

    method: str
    d: int
    n: int
    training_rows: int
    paper: list[tuple[float, float]]
    check: list[tuple[float, float]] | None = None


# fmt: off
TABLES = [
    Table("ellipsoid", 10, 200, 100,
          [(-3.57, 100), (-3.68, 99.9), (-4.2, 98.5), (-4.43, 97.5), (-5.15, 76.9)]),
    Table("ellipsoid", 10, 500, 250,
          [(-3.57, 100), (-4.42, 99.8), (-4.58, 99.6), (-4.8, 98.8), (-5.34, 77.9)]),
    Table("ellipsoid", 50, 500, 250,
          [(-16.7, 100), (-17.59, 98.4), (-17.33, 99.6), (-17.71, 98.4), (-20.31, 82.7)],
          check=[(-16.7, 100), (-18.2, 99.5), (-18.79, 99.5), (-19.49, 98.4), (-21.69, 89.5)]),
    Table("moment", 10, 200, 100,
          [(-1.83, 100), (-2.73, 100), (-2.73, 100), (-2.73, 100), (-2.73, 100)]),
    Table("moment", 10, 500, 250,
          [(-2.0, 100), (-2.62, 100), (-2.62, 100), (-2.62, 100), (-2.62, 100)]),
    Table("scenario", 10, 200, 150,
          [(-3.9, 99.7), (-4.24, 95.2), (-4.31, 94.0), (-4.46, 85.1), (-4.91, 44.7)]),
    Table("scenario", 10, 500, 250,
          [(-3.28, 100), (-3.86, 99.7), (-4.1, 98.7), (-4.3, 95.6), (-4.69, 62.0)]),
    Table("fast", 10, 200, 100,
          [(-2.54, 100), (-3.55, 98.9), (-3.68, 98.9), (-3.87, 97.3), (-4.44, 79.6)]),
    Table("fast", 50, 500, 250,
          [(-8.92, 100), (-14.11, 99.8), (-15.06, 99.3), (-15.8, 98.0), (-18.14, 76.7)]),
]
# fmt: on
