"""Tables, HTML and plots of a fitted model. Only `write_page` and ``plots`` load Matplotlib."""

from .groups import printable, summary_table
from .html import model_card, write_page
from .summary import overview
from .terminal import print_summary

__all__ = ["model_card", "overview", "print_summary", "printable", "summary_table", "write_page"]
