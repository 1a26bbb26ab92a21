"""What `import vbflex` offers."""

from vbflex.api.closed_loop import Controller
from vbflex.api.functions import predict, read_fleet, read_weather

__all__ = ["Controller", "predict", "read_fleet", "read_weather"]
