# y ~ Normal(signal, scale).
_target_: apis_torch.models.Gaussian
_convert_: all
scale: null  # a number or the name of an input, or one for each column; null: the model chooses
