"""Tables, HTML and plots of a fitted model. Only `write_page` and ``plots`` load Matplotlib."""

from .facts import overview
from .html import model_card, write_page
from .summary import summary_table
from .terminal import print_summary
from .text import printable

__all__ = ["model_card", "overview", "print_summary", "printable", "summary_table", "write_page"]
