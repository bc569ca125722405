"""The "spectral" method: the irreversibility of the cross-spectrum."""
