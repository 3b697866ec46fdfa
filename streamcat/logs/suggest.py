from streamcat.logs.guess import suggest

__all__ = ["suggest"]
