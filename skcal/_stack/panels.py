"""Users have stored binned counts whose pickles name this module. It must stay."""

from skcal._frames.panels import with_panels

__all__ = ["with_panels"]
