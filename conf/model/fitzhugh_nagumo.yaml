# @package _global_
# A neuron that spikes: a fast voltage and a slow recovery.
defaults:
  - /likelihood: gaussian
  - _self_

model:
  _target_: apis_torch.models.FitzHughNagumo.from_data
  _partial_: true
  _convert_: all
  timescale: 0.1
  coupling: 1.5
  offset: 0.8
  noise: [0.0, 0.3]
  stimulus: null  # the name of an input that holds the current
  start: null  # null: from the first row
  start_std: null  # null: 0.5; 0: a known start
  observed: voltage  # names or positions
  likelihood: ${likelihood}
