"""The names of the files in a run folder."""

MARKER = "run.json"
STUDY = "study.toml"
MAP = "map.zarr"
LEDGER = "chunks.jsonl"
SUMMARY = "summary.json"
REPORT = "report.html"
SIMULATION = "simulation.zarr"
SIMULATION_FIGURE = "simulation.png"
TRIALS = "trials.json"
PROOF = "proof.zarr"

# These are the files that --overwrite may remove.
OUTPUTS = (SUMMARY, REPORT, LEDGER, MAP, SIMULATION, SIMULATION_FIGURE, TRIALS, PROOF, STUDY)
