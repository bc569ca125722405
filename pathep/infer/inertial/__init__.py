"""The "inertial" method: forces and noise from positions alone."""
