"""The version in a module's pickle, whose state is otherwise plain data and torch's own classes."""

from typing import Any, TypeVar

from torch import nn

from torch_ldcrf.errors import LDCRFError

VERSION = "_pickle_version"
Module = TypeVar("Module", bound=nn.Module)


def recast(module: Any, old: type[nn.Module], new: type[Module]) -> Module:
    """The same parts under another class, so that a pickle names torch's and not our subclass.

    A module of any other class, such as a parametrized one, stays as it is.
    """
    if type(module) is not old:
        return module
    other = new.__new__(new)
    vars(other).update(vars(module))
    return other


def without_version(state: dict[str, Any], newest: int) -> dict[str, Any]:
    if state[VERSION] > newest:
        raise LDCRFError("a later release pickled this module. Upgrade torch-ldcrf.")
    return {key: value for key, value in state.items() if key != VERSION}
