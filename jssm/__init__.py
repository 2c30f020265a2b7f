"""jssm: a differentiable Kalman engine on JAX, for many time series at once."""

import lazy_loader

from jssm import collector, moved

__version__ = "0.1.0"

# __init__.pyi lists the exports. The command can thus show its help without importing JAX.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__getattr__ = collector.importing()(_load)

moved.install()
