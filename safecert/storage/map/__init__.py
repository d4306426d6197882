"""`map.zarr`, its chunks, and the ledger that vouches for them."""
