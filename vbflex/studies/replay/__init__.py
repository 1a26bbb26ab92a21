"""The whole service, played over real weather, prices and activations."""
