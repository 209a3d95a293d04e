# @package _global_
# dX = rate (mean - X) dt + noise sqrt(X) dW. null: from the data.
defaults:
  - /likelihood: gaussian
  - _self_

model:
  _target_: apis_torch.models.CIR.from_data
  _partial_: true
  _convert_: all
  rate: null
  mean: null
  noise: null
  start: null
  start_std: null  # 0: a known start
  likelihood: ${likelihood}
