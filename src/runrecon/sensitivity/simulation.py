"""Shim: this module is `runrecon.sensitivity.bootstrap_scenarios`."""

from runrecon.sensitivity.bootstrap_scenarios import SimulatedData

Simulated = SimulatedData
