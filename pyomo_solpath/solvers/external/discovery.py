"""Finds the optional solvers: IPOPT, POUNCE and SCIP."""

from __future__ import annotations

import importlib
import importlib.util
import logging
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept

INSTALL_NLP = (
    'Install IPOPT with: pip install "pyomo-solpath[ipopt]" && idaes get-extensions\n'
    'or POUNCE, with pip alone: pip install "pyomo-solpath[nlp]"'
)
INSTALL_SCIP = 'Install SCIP with: pip install "pyomo-solpath[scip]"'


@dataclass(frozen=True)
class NamedSolver:
    """Makes a new solver for every solve, because Pyomo's keep options and half-loaded models."""

    name: str
    executable: str | None = None

    def __call__(self) -> Any:
        if self.name.startswith("pounce") and installed("pyomo_pounce"):
            importlib.import_module("pyomo_pounce")
        keywords = {"executable": self.executable} if self.executable else {}
        return pyo.SolverFactory(self.name, **keywords)

    def is_available(self) -> bool:
        # Pyomo logs a traceback for a name that it does not know.
        with LoggingIntercept(None, "pyomo", logging.CRITICAL):
            return bool(self().available(exception_flag=False))


def installed(package: str) -> bool:
    return importlib.util.find_spec(package) is not None


def find_ipopt() -> NamedSolver | None:
    """An IPOPT that starts: the one on PATH, else the one in IDAES's folder."""
    for folder in _ipopt_folders():
        executable = shutil.which("ipopt", path=folder)
        if executable is not None and _starts(executable):
            return NamedSolver("ipopt", executable)
    return None


def find_nlp_solver() -> NamedSolver | None:
    return find_ipopt() or (NamedSolver("pounce") if installed("pyomo_pounce") else None)


def find_scip() -> NamedSolver | None:
    return NamedSolver("scip_direct") if installed("pyscipopt") else None


def _ipopt_folders() -> Iterator[str]:
    yield os.environ.get("PATH", os.defpath)
    # Importing IDAES is slow and sets up its logging, so first look whether it has a binary.
    if installed("idaes") and (
        "idaes" in sys.modules or shutil.which("ipopt", path=idaes_folder())
    ):
        # The import also puts the folder on the library path, which that binary needs.
        yield str(importlib.import_module("idaes").bin_directory)


def idaes_folder() -> str:
    """Where ``idaes get-extensions`` puts its binaries."""
    if os.name == "nt":
        default = os.path.join(os.environ.get("LOCALAPPDATA", ""), "idaes")
    else:
        default = os.path.expanduser("~/.idaes")
    return os.path.join(os.environ.get("IDAES_DATA", default), "bin")


def _starts(executable: str) -> bool:
    try:
        probe = subprocess.run([executable, "--version"], capture_output=True, timeout=30)
    except (OSError, subprocess.TimeoutExpired):
        return False
    return probe.returncode == 0
