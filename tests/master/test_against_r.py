import pytest

from tests import r_cases
from tests.data import split


@pytest.mark.parametrize("case", r_cases.CASES)
def test_local_shards_equal_r(case):
    r_cases.assert_equals_r(case, data=split(r_cases.rows(), 3))
