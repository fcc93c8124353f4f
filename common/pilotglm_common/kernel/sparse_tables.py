"""Tables of sums by cluster, where each cluster has rows in few of a large factor's levels."""

import numpy as np
from scipy import sparse

from pilotglm_common.kernel import loops
from pilotglm_common.kernel.layout import Columns
from pilotglm_common.numerics.arrays import Floats, Indices

_MOSTLY_FULL = 0.2  # of a table's cells; BLAS is then faster, zeros and all
_ROWS_AT_ONCE = 1_024


def by_group(columns: Columns, residual: Floats, groups: Indices, count: int) -> sparse.csr_array:
    """What `Matrix.add_by_group` adds. The large factor is the layout's last term."""
    *others, large = columns.coded
    term = columns.layout.coded[-1]
    # With every row in the factor's first slot, the other columns fit in a narrow table.
    collapsed = columns._replace(coded=[*others, large._replace(table=0 * large.table)])
    loops.Matrix(collapsed).add_by_group(residual, groups, few := np.zeros((count, term.start + 1)))
    values = residual if large.scale is None else residual * large.scale
    # Each change of format counts the entries into order, which is quicker than to sort them.
    cells = large.table.take(large.codes), np.arange(len(values) + 1, dtype=np.int32)
    rows = sparse.csr_array((values, *cells), (len(values), term.slots)).tocsc()
    cells = groups.astype(np.int32).take(rows.indices), rows.indptr
    (many := sparse.csc_array((rows.data, *cells), (count, term.slots)).tocsr()).sum_duplicates()
    return sparse.hstack([sparse.csr_array(few[:, :-1]), many], "csr")


def spread_out(table: sparse.csr_array, places: Indices, count: int) -> sparse.csr_array:
    """With its rows at those ascending places, among `count` rows."""
    lengths = np.zeros(count + 1, table.indptr.dtype)
    lengths[places + 1] = np.diff(table.indptr)
    starts = np.cumsum(lengths, dtype=lengths.dtype)
    return sparse.csr_array((table.data, table.indices, starts), (count, table.shape[1]))


def positions_of(table: sparse.csr_array) -> Indices:
    """Of its stored cells, counting row by row."""
    firsts = np.arange(table.shape[0]) * table.shape[1]
    return np.asarray(np.repeat(firsts, np.diff(table.indptr)) + table.indices)


def at_positions(values: Floats, positions: Indices, shape: tuple[int, int]) -> sparse.csr_array:
    starts = np.searchsorted(positions, np.arange(shape[0] + 1) * shape[1])
    return sparse.csr_array((values, positions % shape[1], starts), shape)


def add_products(table: sparse.csr_array | Floats, factor: float, out: Floats) -> None:
    """out += factor table' table, of which only the lower triangle is right."""
    table = sparse.csr_array(table)
    if table.nnz < _MOSTLY_FULL * table.shape[0] * table.shape[1]:
        loops.add_sparse_gram(table.sorted_indices(), factor, out)
        return
    for first in range(0, table.shape[0], _ROWS_AT_ONCE):
        rows = table[first : first + _ROWS_AT_ONCE].toarray()
        out += factor * (rows.T @ rows)
