"""Devices, controller, trials, search and confidence: arrays in, arrays out."""
