"""Where gnce keeps things, and the records that describe them.

- `local`, `remote`, `stores`: a folder with atomic writes, on a disk or in an object store.
- `locations`: paths, URIs and the cache's folder. `checksums` detects damage in the cache.
- `locking`, `file_locks`: one run at a time in a work directory; one process at a time in the cache.
- `delta`, `parquet`: tables, read and written without Spark.
- `workdir`: a work directory's layout and its published models.
- `records`: dataclasses as JSON. `state`, `facts`, `decisions`, `manifest` and `catalog` define the stored ones.
"""
