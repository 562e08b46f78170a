"""The ``.magsat`` accessor: each method is a subpackage's function, bound to the Dataset."""

from __future__ import annotations

from collections.abc import Callable
from types import MethodType, ModuleType
from typing import Any

import xarray as xr

from xmagsat import coefficients, crust, induction, io, plot, schema, tracks

__all__ = ["MagsatAccessor"]


@xr.register_dataset_accessor("magsat")
class MagsatAccessor:
    """Methods for tracks, grids, coefficients, sources, series and responses."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    @property
    def kind(self) -> str:
        """What the Dataset holds, recognised from its dimensions and variables."""
        return schema.kind_of(self._dataset)


class _Method:
    """Picks the function for the Dataset's kind, and imports it only then."""

    def __init__(self, name: str, packages: dict[str, ModuleType]) -> None:
        self._name = name
        self._packages = packages

    def __get__(self, accessor: MagsatAccessor | None, owner: type) -> Callable[..., Any]:
        packages = self._packages
        if accessor is None:
            return getattr(next(iter(packages.values())), self._name)
        dataset = accessor._dataset
        package = packages.get(schema.find_kind(dataset) or "any", packages.get("any"))
        if package is not None:
            return MethodType(getattr(package, self._name), dataset)

        # Refusing on the call, not on the look-up, keeps help() and tab completion working.
        def refuse(*args: Any, **kwargs: Any) -> None:
            schema.require_kind(dataset, self._name, *packages)

        refuse.__doc__ = self.__get__(None, owner).__doc__
        return refuse


def _attach_methods() -> None:
    table: dict[str, dict[str, ModuleType]] = {}
    for package in (tracks, coefficients, crust, induction, io, plot):
        for kind, names in package.METHODS.items():
            for name in names:
                table.setdefault(name, {})[kind] = package
    for name, packages in table.items():
        setattr(MagsatAccessor, name, _Method(name, packages))


_attach_methods()
