# y ~ Binomial(trials, logistic(signal)).
_target_: apis_torch.models.Binomial
_convert_: all
trials: 1  # a whole number or the name of an input, or one for each column
