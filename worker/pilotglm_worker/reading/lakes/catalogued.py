"""An Iceberg table that the user has loaded from its catalog, with `pyiceberg`."""

from typing import Any

from pilotglm_worker.reading.files import locate
from pilotglm_worker.reading.lakes.markers import ICEBERG, Lake
from pilotglm_worker.reading.stores import Stores


def is_iceberg_table(source: Any) -> bool:
    """Without importing pyiceberg."""
    bases = ((each.__module__, each.__name__) for each in type(source).__mro__)
    return ("pyiceberg.table", "Table") in bases


def lake_of(table: Any) -> Lake:
    """At the snapshot that it was loaded with, and through the store that its catalog named."""
    from pyiceberg.io.pyarrow import PyArrowFileIO

    files, stores = PyArrowFileIO(table.io.properties), Stores()
    scheme, host, path = files.parse_location(table.metadata_location, files.properties)
    if scheme != "file":
        stores.adopt(scheme, host, files.fs_by_scheme(scheme, host))
    place = locate(path if scheme == "file" else table.metadata_location, stores)
    return Lake(ICEBERG, place.parent().parent(), place.path)
