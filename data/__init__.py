"""Rule sets, device kinds, the built-in climate and the example configuration."""
