"""Mean escape times at weak noise, with their prefactors."""
