"""Work, heat, currents and occupations along paths, and free energies from works."""

from pathep.thermo.free_energies import free_energy
from pathep.thermo.increments import current, heat, occupation, work
from pathep.thermo.totals import total

__all__ = ["current", "free_energy", "heat", "occupation", "total", "work"]
