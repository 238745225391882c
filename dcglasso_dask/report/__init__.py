"""Tables, HTML and plots of a fit's result. Only `write_page` and ``plots`` load Matplotlib."""

from .facts import overview
from .html import model_card, write_page
from .summary import summary_table

__all__ = ["model_card", "overview", "summary_table", "write_page"]
