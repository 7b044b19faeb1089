"""The package's warnings."""

import sys
import warnings
from pathlib import Path
from typing import Any

from ot_action._progress import clear_bar


class ConvergenceWarning(UserWarning):
    """A solve missed its tolerance. Its result has ``converged`` false."""


class OutlierWarning(UserWarning):
    """An endpoint lies so far outside the background that it dominates the cost."""


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the first line outside this package, however deep the call."""
    package = Path(__file__).parent
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and Path(frame.f_code.co_filename).is_relative_to(package):
        frame, level = frame.f_back, level + 1
    clear_bar()
    warnings.warn(message, category, stacklevel=level)
