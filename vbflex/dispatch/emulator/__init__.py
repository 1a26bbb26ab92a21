"""A synthetic fleet that lives on a broker, for trying the dispatcher without hardware."""
