"""`map.zarr`, its chunks, and the ledger that records which of them are finished."""
