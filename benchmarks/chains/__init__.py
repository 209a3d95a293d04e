"""The problems as Euler chains in NumPy, for references and rivals. Nothing here imports torch."""
