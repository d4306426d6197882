"""SafeCert's speed and memory, beside independent implementations. Run `scripts/benchmark`."""
