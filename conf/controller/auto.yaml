# Linear feedback, and a neural guide where that pays.
name: auto
