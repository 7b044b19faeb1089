"""`load`: a saved result, back from its file."""

from ot_action import _archive
from ot_action._archive import FileName
from ot_action.applications.courses.result import TimeCourse
from ot_action.lagrangians._stored import check_same, restore_lagrangian
from ot_action.lagrangians.base import BaseLagrangian
from ot_action.transports.result import Transport

KINDS: dict[str, type[Transport | TimeCourse]] = {"Transport": Transport, "TimeCourse": TimeCourse}


def load(path: FileName, L: BaseLagrangian | None = None) -> Transport | TimeCourse:
    """Open what `Transport.save` or `TimeCourse.save` wrote, in this or an earlier version.

    Nothing is solved again, and nothing in the file is run as code.

    Parameters
    ----------
    path : str or path
    L : DensityLagrangian, MetricLagrangian or Lagrangian, optional
        The package's own densities are in the file, but a function of yours is not. Only
        `Transport.map` and `TimeCourse.validate` need it. Another geometry is refused.

    Returns
    -------
    Transport or TimeCourse

    Raises
    ------
    ValueError
        If the file is truncated or damaged, is another program's, or is of a newer format.

    Examples
    --------
    >>> import tempfile
    >>> result = ota.transport(ota.DensityLagrangian(ota.Ring(0.1)), [[1, 0]], [[0, 1]])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(f"{folder}/turn.npz")
    ...     ota.load(f"{folder}/turn.npz").interpolate(0.5)[0].round(2)
    array([[0.69, 0.69]])
    """
    kind, record = _archive.read(path)
    with _archive.blaming(path):
        own, witness = restore_lagrangian(record["L"])
    if L is not None:
        check_same(L, witness)
    with _archive.blaming(path):
        return KINDS[kind]._restore(record, own if L is None else L)
