# y = signal + scale T(df), for data with outliers.
_target_: apis_torch.models.StudentT
_convert_: all
scale: null  # a number or the name of an input, or one for each column; null: the model chooses
df: 4.0
