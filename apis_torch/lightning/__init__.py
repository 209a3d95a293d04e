"""The smoother in a Lightning loop. `import apis_torch` does not load this, nor Lightning."""

from apis_torch.lightning.bayes import BayesFitModule
from apis_torch.lightning.checkpoints import AtomicCheckpointIO
from apis_torch.lightning.fitting import FitModule
from apis_torch.lightning.module import SmootherModule

__all__ = ["AtomicCheckpointIO", "BayesFitModule", "FitModule", "SmootherModule"]
