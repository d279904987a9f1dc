"""The entry points: check the arguments, wire the parts together, write the values back."""
