"""Work, heat and currents along paths, and free energies from works."""

from pathep.thermo.free_energies import free_energy
from pathep.thermo.increments import current, heat, work
from pathep.thermo.totals import total

__all__ = ["current", "free_energy", "heat", "total", "work"]
