# @package _global_
# A price whose variance wanders. The data are prices. null: from the data.
defaults:
  - /likelihood: log_normal
  - _self_

model:
  _target_: apis_torch.models.Heston.from_data
  _partial_: true
  _convert_: all
  growth: null
  rate: null
  mean: null  # the long-run variance
  noise: null
  correlation: -0.5
  start: null  # a price
  start_variance: null
  start_std: null  # of the log-price and the variance; 0: a known start
  likelihood: ${likelihood}
