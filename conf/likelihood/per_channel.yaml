# A different law for each column of values. Each argument is one value for all laws that take it,
# or a list with null where a law has no such argument or keeps its default.
_target_: apis_torch.models.per_channel.from_config
_convert_: all
laws: ???  # such as [gaussian,poisson]
scale: null  # numbers or names of inputs
df: null
dispersion: null
trials: null
