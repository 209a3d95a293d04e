"""The errors of `apis_torch.errors`, under the path by which the layers above import them."""

from apis_torch.errors import InputError, SamplingError

__all__ = ["InputError", "SamplingError"]
