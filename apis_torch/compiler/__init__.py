"""Turning torch functions of one particle into one fused loop over many. It knows no model."""
