# log y ~ Normal(signal, scale), for positive data with a relative error.
_target_: apis_torch.models.LogNormal
_convert_: all
scale: null  # a number or the name of an input, or one for each column; null: the model chooses
