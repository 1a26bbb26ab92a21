"""Commands real devices over MQTT, and reads their meters."""
