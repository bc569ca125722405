"""The operators that move a model's probability. Each exact solver takes one form of them."""
