"""Lets modules that have moved answer to their old names, which users' pickles hold."""

import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# By old folder and new folder, the modules that an object in a user's hands can come from.
_MOVED = {
    ("data", "data.files"): ("formats", "reading", "text"),
    ("data.formats", "data.files.formats"): ("excerpt",),
    ("huggingface", "nn.words"): ("word_starts",),
    ("nn", "nn.model"): ("batch", "fan_out", "routing", "weight_table"),
    ("nn", "sparse"): ("design", "table_sums"),
}
_NEW_NAMES = {
    f"torch_ldcrf.{old}.{module}": f"torch_ldcrf.{new}.{module}"
    for (old, new), modules in _MOVED.items()
    for module in modules
}


def forwarding_to(module: str) -> Callable[[str], Any]:
    """A module's ``__getattr__``, which finds classes in another module."""

    def find(name: str) -> Any:
        # Pickles name classes. Other names may be modules that are about to be imported.
        if not name.lstrip("_")[:1].isupper():
            raise AttributeError(name)
        return getattr(import_module(module), name)

    return find


class _OldNames(MetaPathFinder, Loader):
    """Imports nothing until an old name is asked for."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _NEW_NAMES else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = forwarding_to(_NEW_NAMES[module.__name__])


def install() -> None:
    """Put the finder last, so that it is asked only about modules that do not exist."""
    sys.meta_path.append(_OldNames())
