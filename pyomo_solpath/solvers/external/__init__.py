"""Any solver that Pyomo can call."""
