from ._grids import open_grid as open_grid
from ._store import open_store as open_store
from ._store import save as save
from ._tracks import open_tracks as open_tracks

METHODS: dict[str, tuple[str, ...]]
