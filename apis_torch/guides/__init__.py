"""Where guides come from: linearisations of the problem, and a neural cost-to-go."""
