"""A sweep's results on disk, as a Zarr group that a crash cannot tear and that can be resumed.

`docs/store.md` gives the format, which every later release must read. The *manifest* is our own
description within the group: the *layout* (the shapes of the arrays and of their chunks) and the
*identity* of the sweep that made it. A *chunk* is one stretch of the flattened grid, with a file
for each variable. It is *sound* if all of those match their checksums, and *pending* otherwise.

    _folder        whose folder it is, and making or replacing the group in one step
    _lock          one writer at a time, on disks with and without file locks
    _chunk_files   reading and writing chunks, with `status` last as the mark that one is done
    _identity      whether a store was made by the sweep that now asks for it
    _probes        the values of the model's code at fixed points, called *probes*, which stand in
                   for the hash of its trace when the version of JAX has changed
    _resuming      start or resume: check, lock, find what is pending, and have a runner fill it
    _opening       a store as a lazy dataset, and how far it has got

Zarr makes the arrays' descriptions and reads everything. Chunks and later changes of attributes
are written here, because their order and their reaching the disk matter. That relies on the names
of Zarr's files and on its key `consolidated_metadata`, which `tests/sweeps/store/test_store.py`
holds against what Zarr itself writes.
"""
