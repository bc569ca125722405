"""From the totals of paths to a mean, with its error bar."""
