"""Tables, HTML and plots of a fitted model. Only `write_page` and ``plots`` load Matplotlib."""

from .facts import overview
from .html import model_card, write_page
from .summary import summary_table
from .terminal import print_summary

__all__ = ["model_card", "overview", "print_summary", "summary_table", "write_page"]
