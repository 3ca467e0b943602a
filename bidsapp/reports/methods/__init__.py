"""The methods paragraph of a result: what was done to it, by the release that made it."""
