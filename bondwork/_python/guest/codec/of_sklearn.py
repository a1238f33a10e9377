"""Lists the kinds for the compiled parts of scikit-learn's models, and finds its other classes.

A model's arrays drive compiled code that does not check them, so a stranger's model is read only
if the user has asked for that.
"""

from collections.abc import Iterator
from functools import partial
from types import FunctionType, NoneType
from typing import Any

import numpy as np

from .attributes import set_state
from .attributes import state_of as attributes_of
from .kinds import Kind, require
from .names import among_loaded

_VERSION = "_sklearn_version"
_NOT_IN_MODELS = ("sklearn.datasets", "sklearn.externals", "sklearn.utils", "sklearn.callback")
_IN_MODELS = ("sklearn.utils._metadata_requests:", "sklearn.utils._encode:")
_SCORES = ("sklearn.metrics.", "sklearn.feature_selection.")


def model_class(name: str) -> object:
    if name.startswith(_NOT_IN_MODELS) and not name.startswith(_IN_MODELS):
        return None
    found = _look_up(name)
    is_own = isinstance(found, type) and name.startswith(f"{found.__module__}:")
    return found if is_own else None


def function(name: str) -> object:
    """Find a function that only computes: one of scikit-learn's scores, or a numpy ufunc."""
    if name.startswith("numpy:"):
        return found if isinstance(found := among_loaded(name), np.ufunc) else None
    found = _look_up(name) if name.startswith(_SCORES) else None
    return found if type(found) is FunctionType and found.__module__.startswith(_SCORES) else None


def _look_up(name: str) -> object:
    if among_loaded(name) is None:
        from sklearn.utils import all_estimators

        all_estimators()  # This imports the whole library, so that the name picks no module.
    return among_loaded(name)


def state_of(model: Any) -> dict[str, object]:
    return dict(model.__getstate__()) if _restores_itself(model) else attributes_of(model)


def restore(model: Any, state: dict[str, Any]) -> object:
    from sklearn import __version__

    if not _restores_itself(model):
        return set_state(model, state)
    # scikit-learn warns of any other version, though one that only mends faults is the same.
    if str(state.get(_VERSION)).split(".")[:2] == __version__.split(".")[:2]:
        state[_VERSION] = __version__
    model.__setstate__(state)
    return model


def _restores_itself(model: object) -> bool:
    """Say whether its class is scikit-learn's own, and has a hook. The user's code never runs."""
    return type(model).__module__.startswith("sklearn.") and hasattr(type(model), "__setstate__")


def decision_trees() -> Iterator[Kind]:
    from sklearn.tree._tree import Tree

    def build(features: int, classes: Any, outputs: int, state: dict[str, Any]) -> object:
        tree = Tree(features, classes, outputs)
        tree.__setstate__(state)  # It converts the nodes to this side's word size.
        return tree

    parts = [int, np.ndarray, int, dict]
    yield Kind(Tree, lambda v: (*v.__reduce__()[1], v.__getstate__()), build, parts)


def search_trees() -> Iterator[Kind]:
    from sklearn.metrics._dist_metrics import DistanceMetric64
    from sklearn.neighbors import BallTree, KDTree, _kd_tree

    def building(cls: Any) -> Any:
        def build(data: Any, order: Any, nodes: Any, *rest: object) -> object:
            return _restored(cls, data, order.astype(np.intp), nodes.astype(node), *rest)

        return build

    node = _kd_tree.NodeData
    parts = [*[np.ndarray] * 4, *[int] * 7, DistanceMetric64, (np.ndarray, NoneType)]
    for cls in KDTree, BallTree:
        yield Kind(cls, lambda v: v.__getstate__(), building(cls), parts)


def distances() -> Iterator[Kind]:
    from sklearn.metrics import _dist_metrics as metrics

    for cls in _subclasses(metrics, metrics.DistanceMetric):
        if not cls.__name__.startswith("PyFunc"):
            parts = [float, np.ndarray, np.ndarray]
            yield Kind(cls, lambda v: v.__getstate__(), partial(_restored, cls), parts)


def losses() -> Iterator[Kind]:
    from sklearn._loss import _loss

    for cls in _subclasses(_loss, _loss.CyLossFunction, _loss.CyHalfMultinomialLoss):
        yield Kind(cls, _split_loss, cls, [float])


def margin_losses() -> Iterator[Kind]:
    from sklearn._loss._loss import CyLossFunction
    from sklearn.linear_model import _sgd_fast

    for cls in _subclasses(_sgd_fast, CyLossFunction):
        yield Kind(cls, _split_loss, cls, [float])


def _split_loss(loss: Any) -> Any:
    maker, arguments, *_ = loss.__reduce__()
    if maker is type(loss):
        return arguments
    # Cython's own pickle ends with the fields, of which a loss has at most its one parameter.
    require(arguments[-1] is not None, f"the loss {type(loss).__name__} cannot be sent")
    return arguments[-1]


def _restored(cls: Any, *state: object) -> object:
    made = cls.__new__(cls)
    made.__setstate__(state)
    return made


def _subclasses(module: object, *bases: type) -> list[Any]:
    found = vars(module).values()
    return [each for each in found if isinstance(each, type) and issubclass(each, bases)]
