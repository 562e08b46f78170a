from ._dispatch import plot as plot

METHODS: dict[str, tuple[str, ...]]
