"""The parts of `benches/run floods`."""
