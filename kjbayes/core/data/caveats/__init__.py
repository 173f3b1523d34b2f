"""The warnings that a result carries about its data: bursts, outages and suspect days."""
