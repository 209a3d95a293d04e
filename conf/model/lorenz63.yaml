# @package _global_
# Lorenz's three equations of convection, each with noise.
defaults:
  - /likelihood: gaussian
  - _self_

model:
  _target_: apis_torch.models.Lorenz63.from_data
  _partial_: true
  _convert_: all
  sigma: 10.0
  rho: 28.0
  beta: 2.6666666666666665
  noise: 1.0
  start: null  # null: from the first row
  start_std: null  # null: 8; 0: a known start
  observed: null  # names or positions; null: those that the columns name, or all
  likelihood: ${likelihood}
