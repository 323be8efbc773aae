"""Studies over random starts: success rates, sweeps and replays."""
