"""From what loggers write to readings at regular times, each with a temperature and a state."""
