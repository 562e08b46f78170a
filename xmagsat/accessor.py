"""The ``.magsat`` accessor: each method is a subpackage's function, bound to the Dataset."""

from __future__ import annotations

from collections.abc import Callable
from types import MethodType, ModuleType
from typing import TYPE_CHECKING, Any

import xarray as xr

from xmagsat import coefficients, crust, induction, io, plot, schema, tracks
from xmagsat.errors import KindError, XmagsatError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["MagsatAccessor", "MagsatArrayAccessor", "MagsatTreeAccessor"]


@xr.register_dataset_accessor("magsat")
class MagsatAccessor:
    """Methods for tracks, grids, coefficients, sources, series and responses."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    @property
    def kind(self) -> str:
        """What the Dataset holds, recognised from its dimensions and variables."""
        return schema.kind_of(self._dataset)


@xr.register_dataarray_accessor("magsat")
class MagsatArrayAccessor:
    """Pictures of one variable."""

    def __init__(self, array: xr.DataArray) -> None:
        self._array = array

    def plot(self, *args: Any, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw a map of a grid's or a track's variable, or the curve of a spectrum."""
        return plot.plot(self._array, *args, ax=ax, **options)


@xr.register_datatree_accessor("magsat")
class MagsatTreeAccessor:
    """The Dataset's methods, applied to every node that holds data: one per spacecraft, say.

    Results that are Datasets or DataArrays come back as a tree, and others as a dict by path.
    """

    def __init__(self, tree: xr.DataTree) -> None:
        self._tree = tree

    @property
    def kind(self) -> str:
        """What the nodes hold, if they all hold the same."""
        kinds = {path: schema.kind_of(node) for path, node in self._nodes().items()}
        if len(set(kinds.values())) > 1:
            raise KindError(f"The nodes of this tree are of different kinds: {kinds}.")
        return next(iter(kinds.values()))

    def combine(self) -> xr.Dataset:
        """Join the nodes' tracks in time order, for one map or model from all spacecraft.

        A node without a ``spacecraft`` coordinate gives its samples its own name.
        """
        from xmagsat.tracks._prepare import combine

        return combine({path.strip(".") or "-": node for path, node in self._nodes().items()})

    def save(self, *args: Any, **options: Any) -> None:
        """Write the tree as one store with a group for each node; see `xmagsat.io.save`."""
        io.save(self._tree, *args, **options)

    def plot(self, *args: Any, **options: Any) -> Any:
        """Draw all tracks on one map, or other nodes each on a figure; see `xmagsat.plot.plot`."""
        if self.kind == "tracks":
            return plot.plot(self.combine(), *args, **options)
        return self._apply("plot", args, options)

    def _nodes(self) -> dict[str, xr.Dataset]:
        nodes = {
            path: node.to_dataset()
            for path, node in self._tree.subtree_with_keys
            if node.data_vars or (node.is_leaf and node.has_data)
        }
        if not nodes:
            raise KindError("No node of this tree holds data.")
        return nodes

    def _apply(self, name: str, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
        results = {}
        for path, node in self._nodes().items():
            try:
                result = getattr(node.magsat, name)(*args, **options)
            except XmagsatError as error:
                raise type(error)(f"In node {path!r}: {error}") from error
            if isinstance(result, xr.DataArray):
                result = result.to_dataset(name=result.name or name, promote_attrs=True)
            results[path] = result
        if not all(isinstance(result, xr.Dataset) for result in results.values()):
            return results
        frame = {path: xr.Dataset(attrs=node.attrs) for path, node in self._tree.subtree_with_keys}
        return xr.DataTree.from_dict(frame | results, name=self._tree.name)


class _Method:
    """Picks the function for the Dataset's kind, and imports it only then."""

    def __init__(self, name: str, packages: dict[str, ModuleType]) -> None:
        self._name = name
        self._packages = packages

    def __get__(self, accessor: Any, owner: type) -> Callable[..., Any]:
        packages = self._packages
        if accessor is None:
            return getattr(next(iter(packages.values())), self._name)
        if isinstance(accessor, MagsatAccessor):
            kind = schema.find_kind(accessor._dataset) or "any"
            if package := packages.get(kind, packages.get("any")):
                return MethodType(getattr(package, self._name), accessor._dataset)

        def call(*args: Any, **kwargs: Any) -> Any:
            if isinstance(accessor, MagsatTreeAccessor):
                return accessor._apply(self._name, args, kwargs)
            # Refusing on the call, not on the look-up, keeps help() and tab completion working.
            return schema.require_kind(accessor._dataset, self._name, *packages)

        call.__doc__ = self.__get__(None, owner).__doc__
        return call


def _attach_methods() -> None:
    table: dict[str, dict[str, ModuleType]] = {}
    for package in (tracks, coefficients, crust, induction, io, plot):
        for kind, names in package.METHODS.items():
            for name in names:
                table.setdefault(name, {})[kind] = package
    for name, packages in table.items():
        for accessor in (MagsatAccessor, MagsatTreeAccessor):
            if name not in vars(accessor):
                setattr(accessor, name, _Method(name, packages))


_attach_methods()
