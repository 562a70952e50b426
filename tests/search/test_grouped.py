"""The search in many groups at once equals a brute force in each."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from evt_torch.search import Groups, grouped, nearest_in_groups


@given(
    sizes=st.lists(st.integers(3, 60), min_size=1, max_size=6),
    batch=st.integers(0, 20),
    k=st.integers(1, 3),
    kind=st.sampled_from(["plain", "ties", "offset"]),
    is_large=st.booleans(),
)
def test_each_group_gives_its_nearest_rows(sizes, batch, k, kind, is_large):
    generator = torch.Generator().manual_seed(batch)
    rows = torch.randn(sum(sizes) + batch, 3, generator=generator)
    rows = {"plain": rows, "ties": rows.round(), "offset": rows + 3000}[kind]
    queries, bank = rows[:batch], rows[batch:]
    members = [x.sort().values for x in torch.randperm(len(bank), generator=generator).split(sizes)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(grouped, "ACCELERATOR_TILE", 7 * len(bank))
        patch.setattr(grouped, "CPU_PAIRS", 0 if is_large else 10**6)
        (found,) = nearest_in_groups(queries, bank, [Groups(members, k)], "torch")
    for group, distance, row in zip(members, *found, strict=True):
        distances = cdist(queries.double(), bank[group].double())
        order = np.argsort(distances, axis=1, kind="stable")[:, :k]
        np.testing.assert_array_equal(row, group.numpy()[order])
        np.testing.assert_allclose(distance, np.take_along_axis(distances, order, 1), 1e-12)
