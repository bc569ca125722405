"""The kinds of model, one file each. The public names are those that `pathep` exports."""
