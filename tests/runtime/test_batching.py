from jaxnc.runtime.batching import chunk_size_for


def test_chunks_shrink_as_a_point_reads_more_data():
    elements = [10**power for power in range(9)]
    sizes = [chunk_size_for(x) for x in elements]
    assert sizes == sorted(sizes, reverse=True) and sizes[0] > 1000 and sizes[-1] == 1
    # Until one point alone is larger, a chunk's largest array stays within a few megabytes.
    assert all(size * x <= max(x, 2**20) for size, x in zip(sizes, elements, strict=True))
    assert chunk_size_for(1, stored=2**27) == 2
